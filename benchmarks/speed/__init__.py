"""Time and memory, always as ratios within one run. `benchmarks/speed.md` holds the figures."""
