"""Targets on which a smooth surrogate is confidently wrong. `docs/diagnostics.md` has the table."""
