"""Rewrite the tables and the figure in `docs/` from the result files."""

from pathlib import Path

from benchmarks.markdown import fill
from benchmarks.report import accuracy, curves, paper, speed

DOCS = Path(__file__).parents[2] / "docs"

for page, module in (("benchmarks.md", accuracy), ("speed.md", speed), ("paper.md", paper)):
    tables = {make.__name__: make() for make in module.TABLES}
    text = (DOCS / page).read_text(encoding="utf-8")
    (DOCS / page).write_text(fill(text, tables), encoding="utf-8")
curves.draw(DOCS / "figures" / "tv_against_calls.png")
