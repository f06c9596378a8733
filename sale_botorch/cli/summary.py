"""`summary.json`: a result's figures and checks, for scripts."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sale_botorch.diagnostics import Diagnostic
from sale_botorch.likelihoods.layout import EARLIER_CALL
from sale_botorch.results.result import Result


def of_result(result: Result, notes: Sequence[str], reworded: Callable[[str], str]) -> bytes:
    """`notes` are the paragraphs of the verdict, which say what to do."""
    calls = [row for row in result.history if row["branch"] != "data"]
    # A call that was made before an output was added has not failed.
    failed = sum(not (row["failure"] or EARLIER_CALL).startswith(EARLIER_CALL) for row in calls)
    checks = {**result.diagnostics, **result.fit_checks}
    modes = [
        {
            "location": dict(zip(result.names, mode.location.tolist(), strict=True)),
            "mass": mode.mass,
        }
        for mode in result.modes
    ]
    return _encoded(
        len(calls),
        failed,
        notes,
        converged=result.converged,
        tv_estimate=result.tv_estimate,
        log_evidence=result.log_evidence,
        log_evidence_sd=result.log_evidence_sd,
        not_passed=[name for name, check in checks.items() if not check.passed],
        diagnostics=_checks(result.diagnostics, reworded),
        fit_checks=_checks(result.fit_checks, reworded),
        mean_error=result.mean_error,
        contraction=result.contraction,
        modes=modes,
    )


def of_no_result(calls: int, failed: int, reason: str) -> bytes:
    """The same keys, for a run that has no posterior."""
    unknown = dict.fromkeys(["tv_estimate", "log_evidence", "log_evidence_sd"])
    empty: dict[str, Any] = {
        key: {} for key in ("diagnostics", "fit_checks", "mean_error", "contraction")
    }
    return _encoded(
        calls, failed, [reason], converged=False, **unknown, not_passed=[], **empty, modes=[]
    )


def _checks(checks: Mapping[str, Diagnostic], reworded: Callable[[str], str]) -> dict[str, Any]:
    return {
        name: {"passed": bool(check.passed), "message": reworded(check.message)}
        for name, check in checks.items()
    }


def _encoded(calls: int, failed: int, notes: Sequence[str], **figures: Any) -> bytes:
    whole = {"calls": calls, "failed": failed, **figures, "notes": list(notes)}
    return (json.dumps(_finite(whole), indent=1, allow_nan=False) + "\n").encode()


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
