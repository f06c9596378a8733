"""Turns the result files into the tables and the figure of the Markdown pages."""
