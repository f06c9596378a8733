"""Inference methods by name.

A method is a function `run(problem, seed, calls) -> list[dict]`. It returns a snapshot for each
budget in `calls`, or one snapshot if it decides for itself when to stop. A snapshot holds
`calls`, `cpu_seconds`, `log_evidence`, `log_evidence_sd`, `converged`, `tv_estimate`, and what
`benchmarks.metrics.score` returns.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from benchmarks.problems import Problem

Snapshot = dict[str, Any]
Method = Callable[[Problem, int, list[int]], list[Snapshot]]

# Imported on use, so that one method runs without the libraries of another.
METHODS = {
    "sale": "benchmarks.methods.sale:run",
    "pyvbmc": "benchmarks.methods.pyvbmc:run",
}
# Methods that stop by their own rule and ignore `calls`.
SELF_STOPPING = {"pyvbmc"}


def get_method(name: str) -> Method:
    """Import the method that `METHODS` lists under `name`."""
    return resolve_name(METHODS[name])
