"""Other people's models, each as a user would give it to `infer`. See `benchmarks/problems.md`.

Example:
    >>> case = get_case("battery")
    >>> result = sale.infer(case.model(), **case.arguments, seed=1)
    >>> case.score(result)["ks"], case.reference_draws().mean(axis=0)
"""

from benchmarks.published.cases import CASE_NAMES, Case, get_case

__all__ = ["CASE_NAMES", "Case", "get_case"]
