"""The tables of `benchmarks/paper/README.md`."""

from benchmarks.paper.claims import claims_table
from benchmarks.paper.tasks import RESULTS_DIR


def claims() -> str:
    """The paper's claims beside our records."""
    return claims_table(RESULTS_DIR)


def bus() -> str:
    """What the bus engine's command last wrote."""
    return (RESULTS_DIR / "bus.md").read_text(encoding="utf-8")


def galaxies() -> str:
    """What the galaxies' command last wrote."""
    return (RESULTS_DIR / "galaxies.md").read_text(encoding="utf-8")


TABLES = (claims, bus, galaxies)
