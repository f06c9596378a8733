"""Distances between a true posterior p and an approximation q. Neither need be normalised."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from benchmarks.problems import Problem

# Draws a side. The two-sided TV of a near-perfect fit then reads about 0.02.
SCORE_DRAWS = 4000
# Methods are compared by the calls that they take to reach this.
GOOD_TV = 0.05
# A result that says `converged` with a larger distance has misled its user.
WRONG_TV = 0.15
# A marginal TV compares the masses in this many bins, which are equal under the reference.
MARGINAL_BINS = 20


def _log_ratios(values: ArrayLike, name: str) -> np.ndarray:
    ratios = np.asarray(values, dtype=float)
    if ratios.ndim != 1 or ratios.size == 0 or np.isnan(ratios).any():
        raise ValueError(
            f"{name} must be a non-empty vector without NaN, got shape {ratios.shape} with "
            f"{np.isnan(ratios).sum()} NaN. Use -inf for a density of zero."
        )
    return ratios


def two_sided_tv(log_ratio_under_p: ArrayLike, log_ratio_under_q: ArrayLike) -> float:
    """Estimate TV(p, q) as the Kolmogorov-Smirnov distance between two samples of log(q / p).

    TV is the largest |P(A) - Q(A)|, and the set that attains it is a level set of q / p.

    Args:
        log_ratio_under_p: log(q / p) at draws from p; `-inf` where q is zero.
        log_ratio_under_q: log(q / p) at draws from q; `+inf` where p is zero.
    """
    under_p = np.sort(_log_ratios(log_ratio_under_p, "log_ratio_under_p"))
    under_q = np.sort(_log_ratios(log_ratio_under_q, "log_ratio_under_q"))
    levels = np.concatenate([under_p, under_q])
    cdf_p = np.searchsorted(under_p, levels, side="right") / len(under_p)
    cdf_q = np.searchsorted(under_q, levels, side="right") / len(under_q)
    return float(np.abs(cdf_p - cdf_q).max())


def paper_tv(log_ratio_under_p: ArrayLike) -> float:
    """The paper's estimate, mean |1 - w / mean(w)| / 2 with w = q / p at draws from p.

    It cannot see mass that q puts where p has next to none.
    """
    ratios = _log_ratios(log_ratio_under_p, "log_ratio_under_p")
    if not np.isfinite(ratios.max()):
        return 1.0
    weights = np.exp(ratios - ratios.max())
    return float(np.abs(1 - weights / weights.mean()).mean() / 2)


def marginal_scores(draws: np.ndarray, reference: np.ndarray) -> dict[str, np.ndarray]:
    """For each column: the KS distance, the TV over bins, and the mean's error in true sds."""
    ks, tv = [], []
    for ours, theirs in zip(draws.T, reference.T, strict=True):
        ks.append(stats.ks_2samp(ours, theirs, method="asymp").statistic)
        edges = np.quantile(theirs, np.arange(1, MARGINAL_BINS) / MARGINAL_BINS)
        counts = np.bincount(np.searchsorted(edges, ours), minlength=MARGINAL_BINS)
        tv.append(np.abs(counts / len(ours) - 1 / MARGINAL_BINS).sum() / 2)
    errors = np.abs(draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
    return {"ks": np.array(ks), "marginal_tv": np.array(tv), "mean_error": errors}


def score(
    problem: Problem, draws: ArrayLike, log_q: Callable[[np.ndarray], ArrayLike], seed: int
) -> dict[str, float]:
    """Compare an approximation with a problem's reference.

    Args:
        problem: The truth.
        draws: `n x d` draws from the approximation, normally `SCORE_DRAWS` of them.
        log_q: Maps an `n x d` array to the approximation's `n` log densities.
        seed: Picks the reference draws.

    Returns:
        `tv` (two-sided), `paper_tv` and `true_log_evidence`.
    """
    draws = np.asarray(draws, dtype=float)
    reference, log_p = problem.reference(SCORE_DRAWS, seed)
    under_p = np.ravel(log_q(reference)) - log_p
    log_p_at_draws = problem.log_density_batch(draws)
    possible = log_p_at_draws > -np.inf
    under_q = np.full(len(draws), np.inf)
    under_q[possible] = np.ravel(log_q(draws))[possible] - log_p_at_draws[possible]
    return {
        "tv": two_sided_tv(under_p, under_q),
        "paper_tv": paper_tv(under_p),
        "true_log_evidence": problem.log_evidence,
    }
