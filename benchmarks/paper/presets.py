"""The methods that the paper compares, each as a `Config`."""

from dataclasses import replace
from typing import Any, NamedTuple

from benchmarks.paper.screening import ScreenedDelta
from sale_botorch import Config
from sale_botorch.generation import (
    ConfidenceBoundSearch,
    FixedAllocation,
    LogNormalEntropySearch,
    LogNormalVarianceSearch,
    Policy,
    RandomInterleaving,
    ThompsonSearch,
    WholeBox,
)
from sale_botorch.generation.situation import Branch
from sale_botorch.sampling import SSMCMC

PAPER = Config.paper()
# A baseline never looks at the expected-posterior sample, so it draws a token one.
TOKEN_SAMPLE = SSMCMC(size=16, steps=2, warmup=0, chains=16, features=16, scouts=0)
# The paper starts each baseline's search from a Latin hypercube of this size.
STARTS = 8


class Preset(NamedTuple):
    """A method, with its name and colour in figures."""

    label: str
    colour: str
    config: Config


def _sale(**parts: Any) -> Config:
    return replace(PAPER, policy=replace(PAPER.policy, **parts))


def _baseline(branch: Branch) -> Config:
    return replace(PAPER, ssmcmc=TOKEN_SAMPLE, policy=Policy(FixedAllocation(1), branch, branch))


_AO, _PROXY = PAPER.policy.optimisation, PAPER.policy.calibration
_GP_UCB = WholeBox(ConfidenceBoundSearch(), STARTS)

# Okabe and Ito's colours. Methods that share one never share a figure.
PRESETS = {
    "sale": Preset("SALE", "#0072B2", PAPER),
    # With the paper's design in place of its own, every method starts from the same points.
    "default": Preset(
        "Config()", "#000000", replace(Config(), initial_points=PAPER.initial_points)
    ),
    "sale-ts": Preset("SALE-TS", "#009E73", _sale(optimisation=ThompsonSearch())),
    "sale-ucb": Preset("SALE-UCB", "#D55E00", _sale(optimisation=ConfidenceBoundSearch())),
    "gp-ucb": Preset("GP-UCB", "#D55E00", _baseline(_GP_UCB)),
    "gp-ucb+": Preset("GP-UCB+", "#E69F00", _baseline(RandomInterleaving(_GP_UCB))),
    "entropy": Preset(
        "Log-GP entropy", "#009E73", _baseline(WholeBox(LogNormalEntropySearch(), STARTS))
    ),
    "variance": Preset(
        "Log-GP variance", "#CC79A7", _baseline(WholeBox(LogNormalVarianceSearch(), STARTS))
    ),
    "sale-mc": Preset("SALE-Δ", "#56B4E9", _sale(calibration=ScreenedDelta())),
    "bo-only": Preset("BO only", "#E69F00", _sale(allocation=FixedAllocation(1), calibration=_AO)),
    "ur-only": Preset(
        "UR only",
        "#CC79A7",
        _sale(allocation=FixedAllocation(0), calibration=ScreenedDelta()),
    ),
    "no-restriction": Preset(
        "No Restriction",
        "#D55E00",
        _sale(optimisation=WholeBox(_AO), calibration=WholeBox(_PROXY, PAPER.ssmcmc.size)),
    ),
}
