"""The pages that hold generated tables."""

from pathlib import Path

from benchmarks.awkward.runs import awkward
from benchmarks.markdown import fill
from benchmarks.report import ablation, accuracy, hosts, paper, published, simulators, speed
from benchmarks.report.summary import summary

ROOT = Path(__file__).parents[2]
PAGES = (
    "docs/benchmarks.md",
    "benchmarks/results/README.md",
    "benchmarks/problems.md",
    "benchmarks/speed.md",
    "benchmarks/paper/README.md",
)
_MODULES = (published, simulators, accuracy, ablation, hosts, speed, paper)


def current_pages() -> dict[Path, str]:
    """Each page's text, with its tables as the result files have them."""
    makers = (summary, awkward, *(make for module in _MODULES for make in module.TABLES))
    tables = {make.__name__: make() for make in makers}
    return {ROOT / page: fill((ROOT / page).read_text(encoding="utf-8"), tables) for page in PAGES}
