"""The GP of a log density: its models, their fits, and cliffs."""
