"""Bayesian inference from few calls of an expensive model, on BoTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sale_botorch import (
        acquisition,
        diagnostics,
        generation,
        likelihoods,
        loop,
        models,
        results,
        sampling,
    )
    from sale_botorch.evaluation.program import Program
    from sale_botorch.integrations.dropin import SALEAcquisition
    from sale_botorch.likelihoods.simulator import Simulator
    from sale_botorch.loop.config import Config
    from sale_botorch.results.result import Result
    from sale_botorch.runs.infer import infer
    from sale_botorch.runs.sale import SALE

__all__ = [
    "SALE",
    "Config",
    "Program",
    "Result",
    "SALEAcquisition",
    "Simulator",
    "acquisition",
    "diagnostics",
    "generation",
    "infer",
    "likelihoods",
    "loop",
    "models",
    "results",
    "sampling",
]

# Names are imported on first use, so that the command line and workers can start without torch.
_HOMES = {
    "SALE": "runs.sale",
    "Config": "loop.config",
    "Program": "evaluation.program",
    "Result": "results.result",
    "SALEAcquisition": "integrations.dropin",
    "Simulator": "likelihoods.simulator",
    "infer": "runs.infer",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    return import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
