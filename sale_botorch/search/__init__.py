"""Finding the modes: local searches in a trust region, and their restarts."""
