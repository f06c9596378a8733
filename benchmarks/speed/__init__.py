"""Time and memory, always as ratios within one run. `docs/speed.md` holds the figures."""
