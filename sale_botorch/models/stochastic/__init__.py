"""The surrogate of a stochastic simulator: a law of its outputs, and the likelihood of that."""
