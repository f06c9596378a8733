"""The posterior that a run found, its diagnostics, plots and exports."""

from sale_botorch.results.evaluations import Mode
from sale_botorch.results.validation import Validation

__all__ = ["Mode", "Validation"]
