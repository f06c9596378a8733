"""A lithium-ion cell's discharge: PyBaMM's SPMe, and spline tables that stand in for it.

In the SPMe the current in each electrode is uniform. So the electrolyte depends on no parameter,
and a particle's surface stoichiometry only on its own diffusivity. The voltage is then a sum over
the electrodes of an open-circuit potential and a Butler-Volmer overpotential.

A point is the log10 of both diffusivities, both factors on the exchange current, and the contact
resistance.
"""

import os
from functools import cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from benchmarks.files import cached_arrays

TIMES, CURRENT, CUT_OFF = np.linspace(0, 3480, 59), 5.0, 2.5
ELECTRODES = ("Negative", "Positive")
INPUTS = ("Dn", "Dp", "kn", "kp", "R")
TRUE_POINT = np.log10([3.3e-14, 4e-15, 1, 1, 0.01])
LOG_DIFFUSIVITIES = np.linspace(-16, -12, 81)
# The open-circuit potentials are steep near empty and full, so their knots are even in the logit.
LOGITS = np.linspace(-14, 14, 2801)
SOLVER_TOLERANCE = 1e-8


@cache
def _simulation(stops: bool) -> Any:
    os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
    import pybamm

    model = pybamm.lithium_ion.SPMe({"contact resistance": "true"})
    if not stops:
        model.events = []
    values = pybamm.ParameterValues("Chen2020")
    Dn, Dp, kn, kp, resistance = map(pybamm.InputParameter, INPUTS)
    values.update({"Current function [A]": CURRENT, "Contact resistance [Ohm]": resistance})
    for side, diffusivity, factor in zip(ELECTRODES, (Dn, Dp), (kn, kp), strict=True):
        key = f"{side} electrode exchange-current density [A.m-2]"
        values[key] = _scaled(values[key], factor)
        values[f"{side} particle diffusivity [m2.s-1]"] = diffusivity
    solver = pybamm.IDAKLUSolver(rtol=SOLVER_TOLERANCE, atol=SOLVER_TOLERANCE)
    return pybamm.Simulation(model, parameter_values=values, solver=solver)


def _scaled(function: Any, factor: Any) -> Any:
    return lambda *arguments: factor * function(*arguments)


def _solve(x: np.ndarray, stops: bool = True) -> Any:
    inputs = dict(zip(INPUTS, 10**x, strict=True))
    return _simulation(stops).solve([0, TIMES[-1]], t_interp=TIMES, inputs=inputs)


def pybamm_voltage(x: np.ndarray) -> np.ndarray:
    """The voltage at `TIMES` by PyBaMM itself, held at its last value after the cut-off."""
    solution = _solve(x)
    return np.interp(TIMES, solution.t, solution["Voltage [V]"].entries)


def _tabulate() -> dict[str, np.ndarray]:
    """Each array has the electrodes on its first axis, but for `rest` and `thermal`."""
    import pybamm

    simulation, base = _simulation(False), _solve(TRUE_POINT, stops=False)
    values, symbols = simulation.parameter_values, simulation.model.param
    temperature = values["Ambient temperature [K]"]
    sweep = [_solve(np.r_[D, D, TRUE_POINT[2:]], stops=False) for D in LOG_DIFFUSIVITIES]
    surface, potential, drive, rest = [], [], [], base["Voltage [V]"].entries + CURRENT * 0.01
    for side, phase, sign in zip(ELECTRODES, (symbols.n, symbols.p), (-1, 1), strict=True):
        mean = f"X-averaged {side.lower()}"
        # The concentration goes on past empty and full, smoothly, where the stoichiometry stops.
        full = values[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]
        key = f"{mean} particle surface concentration [mol.m-3]"
        surface.append([solution[key].entries / full for solution in sweep])
        curve = phase.prim.U(pybamm.Vector(expit(LOGITS)), pybamm.Scalar(temperature))
        potential.append(values.process_symbol(curve).evaluate().ravel())
        filled = base[key].entries / full
        current = base[f"{mean} electrode interfacial current density [A.m-2]"].entries
        exchange = base[f"{side} electrode exchange current density [A.m-2]"].entries
        drive.append((current * np.sqrt(filled * (1 - filled)) / (2 * exchange)).T)
        for part in ("open-circuit potential", "reaction overpotential"):
            rest = rest - sign * base[f"{mean} electrode {part} [V]"].entries
    thermal = 2 * pybamm.constants.R.value * temperature / pybamm.constants.F.value
    tables = {"surface": surface, "potential": potential, "drive": drive}
    return {key: np.array(x) for key, x in (tables | {"rest": rest, "thermal": thermal}).items()}


@cache
def _splines() -> tuple[dict[str, np.ndarray], list[tuple[CubicSpline, CubicSpline]]]:
    tables = cached_arrays("battery-tables", _tabulate)
    return tables, [
        (CubicSpline(LOG_DIFFUSIVITIES, surface), CubicSpline(LOGITS, potential))
        for surface, potential in zip(tables["surface"], tables["potential"], strict=True)
    ]


def voltage(X: np.ndarray) -> np.ndarray:
    """The `n x 59` voltages at `n x 5` points, from the tables."""
    tables, splines = _splines()
    total, spent = tables["rest"] - CURRENT * 10 ** X[:, [4]], False
    for side, (surface, potential) in enumerate(splines):
        raw = surface(X[:, side])
        filled = np.clip(raw, *expit(LOGITS[[0, -1]]))
        exchange = 10 ** X[:, [2 + side]] * np.sqrt(filled * (1 - filled))
        overpotential = np.arcsinh(tables["drive"][side] / exchange[..., None]).mean(axis=-1)
        electrode = potential(logit(filled)) + tables["thermal"] * overpotential
        total, spent = total + (electrode if side else -electrode), spent | (raw != filled)
    return np.where(np.logical_or.accumulate(spent | (total < CUT_OFF), axis=1), CUT_OFF, total)
