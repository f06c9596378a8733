"""Bayesian inference from a few hundred calls of an expensive log density, on BoTorch."""

from sale_botorch import acquisition, generation, loop, models, results, sampling
from sale_botorch.integrations.dropin import SALEAcquisition
from sale_botorch.loop.config import Config
from sale_botorch.results.result import Result
from sale_botorch.runs.infer import infer
from sale_botorch.runs.sale import SALE

__all__ = [
    "SALE",
    "Config",
    "Result",
    "SALEAcquisition",
    "acquisition",
    "generation",
    "infer",
    "loop",
    "models",
    "results",
    "sampling",
]
