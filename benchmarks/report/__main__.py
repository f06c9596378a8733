"""Rewrite the tables and the figure from the result files."""

from benchmarks.files import RESULTS_DIR
from benchmarks.report import curves
from benchmarks.report.pages import current_pages

for page, text in current_pages().items():
    page.write_text(text, encoding="utf-8")
curves.draw(RESULTS_DIR / "tv_against_calls.png")
