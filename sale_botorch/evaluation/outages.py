"""Failures that say nothing about the point at which they happened."""


class Outage(RuntimeError):
    """A call could not be made. Its point stays pending, and the run stops, ready to resume."""
