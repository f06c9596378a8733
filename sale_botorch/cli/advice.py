"""The package's messages, which advise a Python program, in the terms of a problem file."""

from __future__ import annotations

import re
from datetime import date, timedelta
from functools import partial

UNCHANGED = "Nothing was changed."
# The arguments that are keys of a problem file too.
KEYS = (
    "budget|tolerance|seed|starts|noise|workers|timeout|checkpoint|sd|df|relative|jitter"
    "|correlation|discrepancy|length|at|censored|dispersion|missing"
)
KINDS = {"LogNormal": "lognormal", "StudentT": "student_t", "NegativeBinomial": "negative_binomial"}
KINDS |= {name: name.lower() for name in ("Gaussian", "Poisson", "Binomial")}
# What only Python can do.
PYTHON = r"\bresult\.\w|\bSALE\b|\bdata=|\bConfig\b|\bsample\(\)|\binfer\(|\bBatched\b|\bcov\b"
# A full stop that ends no sentence, as in `result.X` or 0.05.
WITHIN = r"(?:[^.]|\.(?=\S))"

# In a pattern, a space stands for any white space, since a summary is wrapped.
REWRITES = [
    (
        r",? from the same checkpoint, or with data=\([^)]*\), so that no call is repeated",
        ". No call is repeated",
    ),
    (r"Run again with a larger budget", "Raise budget in [run], and run again"),
    (
        r"The run is still going\. Evaluate more points, then take the result again",
        "The run has not ended. If no job is running, `sale run` goes on",
    ),
    (r"Run infer with it on the same folder", "Use `sale run`"),
    (
        r", or compute it exactly at draws from sample\(\)",
        ", or run the program at rows of draws.csv",
    ),
    (r"pass periodic=\[[^\]]*\]", "give it periodic = true"),
    (r"Pass plausible=\{[^}]*\}", "Give it plausible = [low, high]"),
    (r"Pass noise=\"infer\"", 'In [run], set noise = "infer"'),
    (
        r"For errors with a floor, use Gaussian\([^)]*\)",
        'For errors with a floor, use kind = "gaussian"',
    ),
    (r"\bThe function or its data\b", "The program, or a file that it is given,"),
    (r"\b([Tt]he (?:mended\s+)?)(?:function|simulator)\b(?! of)", r"\1program"),
    (
        r"\b[Pp]ass (?:Simulator )?stochastic=True",
        "Give the program {{seed}}, and in [model] set stochastic = true",
    ),
    (r", and let the program take a seed: simulate\(x, seed\)", ""),
    (r"\bstochastic=True", "stochastic = true"),
    (r"\bgive an x0\b", "give an x0 in [run]"),
    (r"\bGaussian with\b", 'kind = "gaussian" with'),
    (
        r"(?<=\.) Give each part of the data a likelihood with",
        " Give each part of the data a [[likelihood]] with",
    ),
    # A new name must be declared.
    (
        r'([Tt]ry [^.]*?\b(?:sd|jitter|relative|correlation)="(\w+)"[^.]*\.)',
        r"\1 Put it in [likelihood], and give \2 bounds in [parameters]. The calls are reused.",
    ),
    (r"\bPass only one\b", "Give only one"),
    (rf"\b({KEYS})=(?=[\s,.])", r"\1"),
    (rf"\b[Pp]ass(?= (?:{KEYS})=)", lambda match: "Set" if match[0][0] == "P" else "set"),
    (
        rf"\b(?:likelihoods\.)?({'|'.join(KINDS)})\b(?= has | was given | takes | needs )",
        lambda match: f'kind = "{KINDS[match[1]]}"',
    ),
    (
        r"\b(?:likelihoods\.)?(LogNormal|StudentT|NegativeBinomial)\b(?:\([^)]*\))?",
        lambda match: f'kind = "{KINDS[match[1]]}"',
    ),
    (rf"(?<=\.) [A-Z]{WITHIN}*?(?:{PYTHON}){WITHIN}*\.", ""),
]
_REWRITES = [(re.compile(pattern.replace(" ", r"\s+")), new) for pattern, new in REWRITES]
_OUTLIER = re.compile(r"index\s+(?P<index>\d+)\s+\((?P<value>\S+)(?:\s+at\s+(?P<at>\S+))?,")


def for_the_command_line(text: str, dated: bool = False) -> str:
    """With `dated`, the positions of outliers are days since 1970."""
    for pattern, new in _REWRITES:
        text = pattern.sub(new, text)  # type: ignore[call-overload]
    return _OUTLIER.sub(partial(_outlier, dated=dated), text)


def _outlier(match: re.Match[str], dated: bool) -> str:
    """Data with positions have been sorted, so only those without are told by their row."""
    if match["at"] is None:
        return f"row {int(match['index']) + 1} ({match['value']},"
    at = date(1970, 1, 1) + timedelta(float(match["at"])) if dated else match["at"]
    return f"{match['value']} (at {at},"
