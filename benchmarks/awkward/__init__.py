"""Targets on which a smooth surrogate is confidently wrong. `results/README.md` has the table."""
