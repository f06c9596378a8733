"""Calling the user's function: in this process, in workers or on an executor."""
