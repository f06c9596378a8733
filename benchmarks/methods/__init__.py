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

# Each leaves one part out of `Config()`, or puts the paper's in its place.
ABLATIONS = (
    *("none", "gain", "bend", "curves", "gap_noise", "climb", "paper_ur", "paper_refresh"),
    *("guard", "modes"),
)
# Imported on use, so that one method runs without the libraries of another.
METHODS = {
    "sale": "benchmarks.methods.sale:run",
    "sale_defaults": "benchmarks.methods.sale:run_with_defaults",
    "sale_within": "benchmarks.methods.sale:run_within",
    "sale_infer_noise": "benchmarks.methods.sale:run_inferring_noise",
    "sale_paper": "benchmarks.methods.sale:run_paper",
    "pyvbmc": "benchmarks.methods.pyvbmc:run",
    **{f"ablation_{name}": f"benchmarks.methods.ablations:{name}" for name in ABLATIONS},
}
# Methods that stop by their own rule and ignore `calls`.
SELF_STOPPING = {"pyvbmc", "sale_defaults"}


def get_method(name: str) -> Method:
    """Import the method that `METHODS` lists under `name`."""
    return resolve_name(METHODS[name])
