"""Stochastic simulators: sbibm's tasks, epidemics and rivals. README.md has the results."""
