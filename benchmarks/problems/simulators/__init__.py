"""Test problems that are split into a simulator and a likelihood. See `benchmarks/problems.md`."""

from collections.abc import Callable
from pathlib import Path

from benchmarks.problems.simulators import awkward, groundwater, held_out, measured, petab
from benchmarks.problems.simulators.base import SimulatorProblem

_FROM_DATA: dict[str, Callable[[str | Path | None], SimulatorProblem]] = {
    "planck": measured.planck,
    "lynx_hare": measured.lynx_hare,
    "bus": measured.bus,
    "bruno": petab.bruno,
}
SELF_CONTAINED: dict[str, Callable[[], SimulatorProblem]] = {
    "epidemic": awkward.epidemic,
    "ridge": awkward.ridge,
    "two_modes": awkward.two_modes,
    "groundwater": groundwater.groundwater,
    "rough_quartic": awkward.rough_quartic,
    "orbit": held_out.orbit,
    "impedance": held_out.impedance,
}
SIMULATOR_NAMES = (*_FROM_DATA, *SELF_CONTAINED)


def get_simulator(name: str, data_dir: str | Path | None = None) -> SimulatorProblem:
    """Build one of `SIMULATOR_NAMES`. `data_dir` defaults to the variable `SALE_DATA`."""
    if name in _FROM_DATA:
        return _FROM_DATA[name](data_dir)
    if name in SELF_CONTAINED:
        return SELF_CONTAINED[name]()
    raise ValueError(f"Unknown simulator {name!r}. Choose from: {', '.join(SIMULATOR_NAMES)}.")


__all__ = ["SELF_CONTAINED", "SIMULATOR_NAMES", "SimulatorProblem", "get_simulator"]
