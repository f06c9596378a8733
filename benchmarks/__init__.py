"""Test problems, metrics and peer methods. Run from a checkout; never installed."""
