"""GP models of a log density, or of a simulator's outputs."""

from sale_botorch.models.emulator.model import OutputGP
from sale_botorch.models.log_density import LogDensityGP, Surrogate
from sale_botorch.models.paper import PaperGP, PaperSurrogate
from sale_botorch.models.support import SupportGuard

__all__ = ["LogDensityGP", "OutputGP", "PaperGP", "PaperSurrogate", "SupportGuard", "Surrogate"]
