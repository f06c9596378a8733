"""One number in what a program printed, when the user has not said where it is."""

from __future__ import annotations

import re
from collections import Counter

from sale_botorch.evaluation.tables import cells, rows
from sale_botorch.evaluation.tables.cells import NUMBER
from sale_botorch.evaluation.tables.text import ColumnError, TableError

IN_PROSE = re.compile(r"[^\s=:;()\[\]]+")
ANY_NUMBER = re.compile(r"(?<![\w.])\d[\d.]*(?:[eEdD][-+]?\d+)?|\*{3,}")
# What a line's words may say that its number is. The first of these that matches counts.
OTHER_THAN_A_LOG_DENSITY = re.compile(
    r"(?<![a-z])(?:err(?:or)?s?|warn|fail|fatal|abort|exception|traceback|invalid|cannot|unable"
    r"|segmentation|killed|by signal|neg|nll|minus)(?![a-z]*ogl?\b)|(?:^|\s)- ?2?\*? ?l(?:og|n)",
    re.IGNORECASE,
)
LOG_DENSITY = re.compile(
    r"likelihood|posterior|density|l(?:og|n)[\s_.(-]*(?:lik|post|prob|dens|pdf|[lpf](?![a-z]))"
    r"|(?<![a-z])(?:ll|lp|llh)(?![a-z])",
    re.IGNORECASE,
)
BOOKKEEPING = re.compile(
    r"(?<![a-z])(?:n?_?iter|n?_?step|line(?!ar)|time|elapsed|took|sec|ms\b|s\b|cpu|code|status|exit|stop"
    r"|version|seed|thread|core|proc|rank|pid|tol|resid|count|eval(?!uation\b)|call"
    r"|run(?! \w)|start|load|read|writ|wrote|done|finish|converg|memory|chi|rmse?\b|sse\b|mse\b"
    r"|loss|misfit|(?:n|d[txyz]|dim|size|n?_?(?:point|cell|node|row|sample)s)(?![a-z]))",
    re.IGNORECASE,
)
# Words that say no more than that the number is what the program computed.
NEUTRAL = re.compile(
    r"result|value|answer|output|objective|score|target|func|tensor|array|float|nats", re.IGNORECASE
)
# A number's own label, as in `total energy = ` or `energy `, and unlike a sentence around it.
LABEL = re.compile(r".*(?:[=:]|\bis)\W*|\W*(?:\S+\W+)?")
# Remarks before a label that say nothing of its number.
ALL_WELL = re.compile(
    r"\bno (?:errors?|warnings?)\b|^\W*(?:\w+ )?(?:done|finished|converged)[.,;:!] +(?=\w.*=)",
    re.IGNORECASE,
)
# Versions, dates, times of day and progress, none of which is what is left of a number.
NO_NUMBER = re.compile(r"\d+(?:\.\d\d?){2}\b|\d{4}-\d\d-\d\d|\d+(?::\d\d)+|\d+%|\d+/\d+")
SAY_WHERE = (
    "Print it alone on a line, or say where it is, as in pattern = 'loglike = (\\S+)' or, for "
    'JSON, key = "loglike".'
)


def find_number(lines: list[str], source: str) -> tuple[int, str]:
    """The line and the text of a log density.

    It is the only number that is alone on its line, or else the only number, unless the
    words beside it say that it is something else.
    """
    said = {
        number: cells.plain_text(line).strip()
        for number, line in enumerate(lines, start=1)
        if line.strip() and not rows.COMMENT.match(line)
    }
    alone = [
        (n, line) for n, line in said.items() if cells.kind(line) == NUMBER and " " not in line
    ]
    found = alone or [
        (number, word)
        for number, line in said.items()
        for word in IN_PROSE.findall(line)
        if cells.kind(word) == NUMBER
    ]
    if not found:
        if any(ANY_NUMBER.search(line) for line in said.values()):
            raise TableError(source, None, f"no number in it stands apart. {SAY_WHERE}")
        raise TableError(source, None, "it holds no number.")
    if len(found) > 1:
        raise ColumnError(
            source,
            found[1][0],
            f"it holds {len(found)} numbers, and one log density was expected. {SAY_WHERE} To "
            "compare the numbers with data, name their column and give a likelihood.",
        )
    number, cell = found[0]
    others = [line for other, line in said.items() if other != number]
    # One line of stars may be Fortran's overflow, but the same line twice is a banner.
    rules = Counter(line for line in others if not line.strip("*"))
    others = [line for line in others if rules[line] < 2]
    if not (_stands_alone(cell, others) if alone else is_named(cell, said[number], others)):
        cause = f"the {cell} in {said[number][:60]!r} may not be the log density. {SAY_WHERE}"
        raise ColumnError(source, number, cause)
    return number, cell


def _stands_alone(cell: str, others: list[str]) -> bool:
    """A count may stand alone too, where the log density has a label or is damaged."""
    overflows = any(re.search(r"[=:] *\*{3}", line) for line in others)
    return (
        not cell.isdigit()
        or not overflows
        and not any(
            ANY_NUMBER.search(line)
            and (LOG_DENSITY.search(line) or not re.search("(?i)[a-cf-z]", line))
            for line in others
        )
    )


def is_named(cell: str, line: str, others: list[str]) -> bool:
    # The verdict must not turn on the number's sign, or a part of the posterior would be cut off.
    before, _, after = ALL_WELL.sub("", line).rpartition(cell)
    if OTHER_THAN_A_LOG_DENSITY.search(before) or re.match(r"\s*[-+]?[\d.*]", after):
        return False
    label = re.split(r"[,;]", before)[-1]
    if LOG_DENSITY.search(label):
        # In "likelihood of run 3" the number belongs to the last word.
        return (
            not cell.isdigit()
            or bool(re.search(r"(?:[=:]|\bis)\W*$", label))
            or not BOOKKEEPING.search(label)
        )
    rivals = ANY_NUMBER.search(NO_NUMBER.sub("", words := f"{before} {after}"))
    if rivals or any(map(_may_hold_it, others)) or BOOKKEEPING.search(words):
        return False
    if cell.isdigit():
        # In `Retry 2` or `Found 12 modes` a whole number is a count.
        return bool(re.fullmatch(r"\W*|.*[=:] *", before))
    named = LABEL.fullmatch(before) or NEUTRAL.search(words) or LOG_DENSITY.search(words)
    return bool(named) or not re.search(r"\w", after)


def _may_hold_it(line: str) -> bool:
    """Whether another line may hold the log density, in a form that is no number."""
    if LOG_DENSITY.search(line) and re.search("[=:] *[^a-z ]", line):
        return True
    if not (number := ANY_NUMBER.search(line := NO_NUMBER.sub("", line))):
        return False
    labelled = re.fullmatch(r".*[=:]\W*|\W*(?:\S+ +\W*)?", line[: number.start()])
    return bool(LOG_DENSITY.search(line) or (labelled and not BOOKKEEPING.search(line)))
