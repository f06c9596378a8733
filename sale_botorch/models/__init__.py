"""GP models of a log density, or of a simulator's outputs."""

from sale_botorch.models import _moved
from sale_botorch.models.outputs.model import OutputGP
from sale_botorch.models.scalar.log_density import LogDensityGP, Surrogate
from sale_botorch.models.scalar.paper import PaperGP, PaperSurrogate
from sale_botorch.models.support import SupportGuard

__all__ = ["LogDensityGP", "OutputGP", "PaperGP", "PaperSurrogate", "SupportGuard", "Surrogate"]

_moved.register(__name__)
