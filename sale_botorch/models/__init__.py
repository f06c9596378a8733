"""GP models of a log density."""

from sale_botorch.models.log_density import LogDensityGP, Surrogate
from sale_botorch.models.paper import PaperGP, PaperSurrogate
from sale_botorch.models.support import SupportGuard

__all__ = ["LogDensityGP", "PaperGP", "PaperSurrogate", "SupportGuard", "Surrogate"]
