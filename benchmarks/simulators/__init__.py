"""Learning a simulator's outputs, measured. `python -m benchmarks.simulators` runs it."""
