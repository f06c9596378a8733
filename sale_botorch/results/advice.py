"""The verdict in words: whether to trust a result and, if not, why and what to do."""

from sale_botorch.diagnostics.audit import POSTPONED
from sale_botorch.diagnostics.margins import MARGIN_CHECK_NAMES
from sale_botorch.models.observations import CHECKS
from sale_botorch.results.evaluations import Findings

# Sds. A mean that is off by less than this is as good as one from a hundred independent draws.
_STABLE = 0.1
# More calls are not advised if the estimate is above this share of what it was halfway through, and
# so many calls a parameter have been made since.
_STALLED, _LONG = 0.9, 30

_ON_MARGINS = (
    "With so many parameters the verdict is on the margins: the error is that of the worst one, "
    "from the errors of its mean and sd. Other modes and far tails are not searched for."
)
_GO_ON = (
    "from the same checkpoint, or with data=(result.X, result.Y), so that no call is repeated. For "
    "a simulator, that is data=(result.X, result.outputs)."
)
_ADVICE = {
    "budget": f"The budget ran out first. Run again with a larger budget, {_GO_ON}",
    "tolerance": (
        "The paper's stopping rule, or your own, ended the run without waiting for these checks. "
        f"Go on with the default Config() or with tolerance=0, {_GO_ON}"
    ),
    "callback": f"The callback ended the run. Run again {_GO_ON}",
    "interrupted": f"The run was interrupted. Run again {_GO_ON}",
    "running": "The run is still going. Evaluate more points, then take the result again.",
    "model": "Evaluate more points where the posterior has mass, and refit the model.",
}


def verdict(result: Findings) -> list[str]:
    """Paragraphs: the verdict, each check that stands in the way, and what to do."""
    error = f"the estimated total-variation error is {result.tv_estimate:.2g}"
    made = MARGIN_CHECK_NAMES if result.space.many else CHECKS
    skipped = [name for name in made if name not in result.diagnostics]
    notes = [f"Warning: the config leaves out the checks {_listed(skipped)}."] * bool(skipped)
    notes += [_ON_MARGINS] * result.space.many
    if result.converged:
        below = f"below the tolerance of {result.tolerance:g}"
        return [f"Converged: {error}, {below}, and all checks have passed.", *notes]
    if result.tolerance == 0:
        opening = (
            f"Convergence not judged: tolerance=0 switched the stopping rule off, and {error}. "
            "Judge by that figure (tv_estimate): 0.05 or less is a good posterior."
        )
        going = [_ADVICE[result.stop_reason]] * (result.stop_reason in ("interrupted", "running"))
        return [opening, *_failures(result, but=("accuracy", "holdout")), *going, *notes]
    failed = [name for name, check in result.diagnostics.items() if not check.passed]
    waiting = [name for name in failed if result.diagnostics[name].message == POSTPONED]
    lines = [f"NOT converged: {error}, and these checks have not passed.", *_failures(result)]
    if waiting:
        lines.append(f"- {_listed(waiting)}: Not tested yet, until the rest have passed.")
    return [*lines, f"{_means(result, failed)} {_next_step(result, failed)}", *notes]


def _failures(result: Findings, but: tuple[str, ...] = ()) -> list[str]:
    return [
        f"- {name}: {message}"
        for name, (passed, message) in result.diagnostics.items()
        if not passed and message != POSTPONED and name not in but
    ]


def _listed(names: list[str]) -> str:
    return ", ".join(names)


def _means(result: Findings, failed: list[str]) -> str:
    name, worst = max(result.mean_error.items(), key=lambda pair: pair[1])
    if not worst < _STABLE:
        return f"The means are not stable yet: that of {name} may be off by {worst:.2g} sd or more."
    unless = ", unless more mass is found" * bool({"tails", "modes", "sampler"} & set(failed))
    return f"The means are already stable, to {max(worst, 0.01):.2f} sd{unless}."


def _next_step(result: Findings, failed: list[str]) -> str:
    """A larger budget is advised only where more calls would help."""
    if result.stop_reason != "budget":
        return _ADVICE[result.stop_reason]
    if failed == ["sampler"] and result.diagnostics["sampler"].message.startswith("Two"):
        return "More calls would not help."
    estimates = [row["tv_estimate"] for row in result.history if row["tv_estimate"] >= 0]
    half = len(estimates) // 2
    if "accuracy" in failed and half >= _LONG * result.space.cube_dim:
        earlier = sorted(estimates[half // 2 : half])[half // 4]
        if min(result.tv_estimate, *estimates[-half // 2 :]) > _STALLED * earlier:
            return (
                f"The error has not fallen over the last {half} calls, so more are unlikely to "
                "help. Look for noise or jumps in the model, narrow the bounds, or accept this "
                "error with a larger tolerance."
            )
    return _ADVICE["budget"]
