"""The verdict: every check, in the order in which their calls are worth making."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from sale_botorch.diagnostics.accuracy import Accuracy, check_accuracy, estimate_accuracy
from sale_botorch.diagnostics.audit import DEFAULT_TOLERANCE, Audit
from sale_botorch.diagnostics.coverage import check_coverage
from sale_botorch.diagnostics.finding import Finding
from sale_botorch.diagnostics.holdout import check_count, check_holdout, latest_round
from sale_botorch.diagnostics.modes import check_modes
from sale_botorch.diagnostics.residuals import check_residuals, undeclared_noise
from sale_botorch.diagnostics.sampler import check_sampler
from sale_botorch.diagnostics.tails import check_tails
from sale_botorch.models.observations import CHECKS

# The last checks lower the error too, by about this number over the calls so far, so they may begin
# that much early.
_LAST_CALLS = 6


@dataclass(frozen=True)
class Checks:
    """What the checks leave to the kind of surrogate, and which of them to make.

    Args:
        far_points: Calls well outside the posterior, at which other mass would show.
        guess: The top of a mode that would explain such calls, if any would.
        steps: Whether the surrogate can model a step.
        unaided_calls: For d parameters, the calls that a verdict needs if it can ask for none.
        skip: The names of checks to leave out.
        own: The surrogate's own list of checks, which replaces those of an exact function.
    """

    far_points: Callable[[Audit], Tensor]
    guess: Callable[[Audit], Tensor]
    steps: bool
    unaided_calls: Callable[[int], int]
    skip: tuple[str, ...] = ()
    own: "Callable[[Audit, Checks], Verdict] | None" = None


class Verdict(NamedTuple):
    """What the checks found.

    Attributes:
        findings: By the checks' names.
        accuracy: The surrogate's own estimate of its error.
        mass_at_risk: The share of the posterior that checks and unsure edges put in doubt.
        tv_estimate: Both together, and no less than holdout points have shown.
        noise_sd: The noise of a function that was said to have none, or 0.
    """

    findings: dict[str, Finding]
    accuracy: Accuracy
    mass_at_risk: float
    tv_estimate: float
    noise_sd: float

    @property
    def converged(self) -> bool:
        return all(finding.passed for finding in self.findings.values())

    @property
    def awaits_sampler(self) -> bool:
        """Whether all that is left needs the final sampler's draws."""
        left = {name for name, finding in self.findings.items() if not finding.passed}
        return left <= {"sampler"}

    def __str__(self) -> str:
        failed = (f"{name} ({len(f.wanted)})" for name, f in self.findings.items() if not f.passed)
        return f"error {self.tv_estimate:.3f}; not passed (calls wanted): {', '.join(failed)}"

    @property
    def wanted(self) -> dict[str, Tensor]:
        """The calls that checks ask for, by their names."""
        return {name: f.wanted for name, f in self.findings.items() if len(f.wanted)}


def judge(audit: Audit, checks: Checks) -> Verdict:
    """Make the checks. Those that can change the posterior go before those that confirm it."""
    if checks.own is not None:
        return checks.own(audit, checks)
    accuracy, noise_sd, evidence = estimate_accuracy(audit), undeclared_noise(audit), audit.evidence
    noisy = not evidence.exact or noise_sd > 0
    # Under noise, holdout points cannot show an error as small as the tolerance.
    hoped = accuracy.tv if noisy or not evidence.active else accuracy.validated_tv
    edges = float(audit.domain.doubt(audit.sample).mean())
    latest, findings = latest_round(audit, noisy), dict[str, Finding]()

    def make(name: str, check: Callable[[], Finding]) -> None:
        if name not in checks.skip:
            findings[name] = check()

    def at_risk() -> float:
        return edges + sum(finding.mass_at_risk for finding in findings.values())

    def within(tolerances: float) -> bool:
        close = hoped + at_risk() < tolerances * (audit.tolerance or DEFAULT_TOLERANCE)
        return (close or "accuracy" in checks.skip) and not audit.surrogate.climbing

    def ready() -> bool:
        passed = audit.tolerance > 0 and all(finding.passed for finding in findings.values())
        return passed and within(1 + _LAST_CALLS / len(audit.data))

    make("residuals", lambda: check_residuals(audit))
    make("tails", lambda: check_tails(audit, within(2), checks.far_points))
    make("modes", lambda: check_modes(audit, within(2), checks.guess))
    if evidence.active:
        make("holdout", lambda: check_holdout(audit, latest, ready()))
    else:
        make("holdout", lambda: check_count(audit, checks.unaided_calls(audit.sample.shape[-1])))
    make("coverage", lambda: check_coverage(audit, ready(), checks.steps and evidence.reach > 0))
    make("sampler", lambda: check_sampler(audit, accuracy.log_evidence_sd))
    validated = not latest.lacking or "holdout" in checks.skip
    tv = min(max((hoped if validated else accuracy.tv) + at_risk(), latest.tv), 1.0)
    make("accuracy", lambda: check_accuracy(audit, tv))
    ordered = {name: findings[name] for name in CHECKS if name in findings}
    return Verdict(ordered, accuracy, at_risk(), tv, noise_sd)
