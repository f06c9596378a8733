"""Rewrite the tables and the figure in `docs/` from the result files."""

from pathlib import Path

from benchmarks.awkward.runs import awkward
from benchmarks.markdown import fill
from benchmarks.report import ablation, accuracy, curves, hosts, paper, simulators, speed

DOCS = Path(__file__).parents[2] / "docs"

PAGES = {
    "benchmarks.md": (*accuracy.TABLES, *ablation.TABLES, *simulators.TABLES, *hosts.TABLES),
    "diagnostics.md": (awkward,),
    "speed.md": speed.TABLES,
    "paper.md": paper.TABLES,
}

for page, makers in PAGES.items():
    tables = {make.__name__: make() for make in makers}
    text = (DOCS / page).read_text(encoding="utf-8")
    (DOCS / page).write_text(fill(text, tables), encoding="utf-8")
curves.draw(DOCS / "figures" / "tv_against_calls.png")
