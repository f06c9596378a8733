"""The posterior of a surrogate, its error estimate, and the checks behind `Result.converged`."""

from sale_botorch.diagnostics.finding import Diagnostic

__all__ = ["Diagnostic"]
