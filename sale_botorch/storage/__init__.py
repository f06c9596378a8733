"""Checkpoints: their files, their format and their lock."""
