"""The report's page: one file of HTML, made from plain data."""

from __future__ import annotations

import base64
import html
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

# A run may have thousands of failures, and the first tell as much as all.
FAILURES_SHOWN = 100
# Nothing may load or run, whatever a name or a message holds.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
:root { color-scheme: light; --line: #d5d9de; --faint: #59626d; --tone: #a33c00; --tint: #fff3e8; }
* { box-sizing: border-box; }
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 56rem; color: #1c2128;
  background: #fff; font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin: 0 0 1rem; line-height: 1.2; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .4rem; }
p { margin: .4rem 0; }
.faint { color: var(--faint); font-size: .9rem; }
.verdict { border-left: .35rem solid var(--tone); background: var(--tint); padding: .7rem 1rem; }
.verdict.good { --tone: #00694d; --tint: #e9f7f1; }
.verdict.unknown { --tone: var(--faint); --tint: #f4f5f7; }
.verdict + .verdict { margin-top: .7rem; }
.verdict ul { margin: .4rem 0; padding-left: 1.2rem; }
.verdict strong { color: var(--tone); font-size: 1.15rem; }
dl { display: flex; flex-wrap: wrap; gap: .6rem 2rem; margin: 1rem 0; }
dt { color: var(--faint); font-size: .85rem; }
dd { margin: 0; font-size: 1.15rem; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem 0 .3rem 1.4rem; border-bottom: 1px solid var(--line); text-align: right;
  white-space: nowrap; }
th:first-child { text-align: left; padding-left: 0; white-space: normal; min-width: 4.5rem; }
img { display: block; max-width: 100%; height: auto; margin-top: .6rem; }
.failure { border-top: 1px solid var(--line); padding: .5rem 0; }
pre { margin: .3rem 0; padding: .5rem; background: #f4f5f7; font-size: .8rem;
  white-space: pre-wrap; }
@media (max-width: 30rem) { table { font-size: .78rem; } th, td { padding-left: .5rem; } }
@media print { section, .failure { break-inside: avoid; } }
"""


class Answer(NamedTuple):
    """A question at the top of the page. `good` is None if it could not be answered."""

    question: str
    good: bool | None
    headline: str
    notes: Sequence[str]


class Failure(NamedTuple):
    """A failed call: its title, its point, its cause, and what its program printed."""

    title: str
    point: str
    cause: str
    printed: str = ""


class Picture(NamedTuple):
    """A figure as a PNG that is `width` CSS pixels wide. Without one, the caption says why."""

    title: str
    caption: str
    png: bytes | None = None
    width: int = 0


def page(
    title: str,
    answers: Sequence[Answer],
    notes: Sequence[str],
    facts: dict[str, str],
    table: Sequence[Sequence[str]],
    pictures: Sequence[Picture],
    failures: Sequence[Failure],
) -> str:
    """The whole page. Every string is shown as text."""
    figures = (f"<div>{_tag('dt', name)}{_tag('dd', text)}</div>" for name, text in facts.items())
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}\n<style>{STYLE}</style>\n</head>\n<body>\n<main>",
        _tag("h1", title),
        *(_answer(answer, len(answers) > 1) for answer in answers),
        f"<dl>{''.join(figures)}</dl>",
        *(_tag("p", note) for note in notes),
        _table(table) if table else "",
        *map(_picture, pictures),
        _failures(failures),
        "</main>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _answer(answer: Answer, ask: bool) -> str:
    tone = {True: " good", False: "", None: " unknown"}[answer.good]
    parts = [_faint(answer.question) * ask, _tag("p", answer.headline, inner="strong")]
    for listed, notes in groupby(answer.notes, lambda note: note.startswith("- ")):
        text = "".join(_tag("li", note[2:]) if listed else _tag("p", note) for note in notes)
        parts.append(f"<ul>{text}</ul>" if listed else text)
    return f'<div class="verdict{tone}">{"".join(parts)}</div>'


def _tag(name: str, text: str, attributes: str = "", inner: str = "") -> str:
    content = _tag(inner, text) if inner else html.escape(text)
    return f"<{name}{attributes}>{content}</{name}>"


def _faint(text: str) -> str:
    return _tag("p", text, ' class="faint"')


def _table(rows: Sequence[Sequence[str]]) -> str:
    head = "".join(_tag("th", cell, ' scope="col"') for cell in rows[0])
    body = "\n".join(
        "<tr>" + _tag("th", name, ' scope="row"') + "".join(_tag("td", c) for c in cells) + "</tr>"
        for name, *cells in rows[1:]
    )
    return (
        "<section><h2>Parameters</h2>"
        + _faint("Each lies between its 2.5% and 97.5% values with a probability of 95%.")
        + f'<div class="wide"><table><thead><tr>{head}</tr></thead>\n'
        + f"<tbody>{body}</tbody></table></div></section>"
    )


def _picture(picture: Picture) -> str:
    image = ""
    if picture.png is not None:
        source = f"data:image/png;base64,{base64.b64encode(picture.png).decode()}"
        image = f'<img alt="{html.escape(picture.title)}" width="{picture.width}" src="{source}">'
    return f"<section>{_tag('h2', picture.title)}{_faint(picture.caption)}{image}</section>"


def _failures(failures: Sequence[Failure]) -> str:
    parts = ["<h2>Failed calls</h2>", "" if failures else "<p>None.</p>"]
    for failure in failures[:FAILURES_SHOWN]:
        parts.append(
            f'<div class="failure">{_tag("p", failure.title, inner="strong")}'
            f"{_faint(failure.point)}{_tag('p', failure.cause)}"
            f"{_tag('pre', failure.printed) if failure.printed else ''}</div>"
        )
    if len(failures) > FAILURES_SHOWN:
        parts.append(_tag("p", f"And {len(failures) - FAILURES_SHOWN:,} more."))
    return "\n".join(parts)
