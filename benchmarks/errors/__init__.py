"""Whether the fit checks and the error models do what they say, over many data sets."""
