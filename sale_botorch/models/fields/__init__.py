"""The surrogate for more than 50 parameters: a polynomial GP of the outputs, with gradients."""
