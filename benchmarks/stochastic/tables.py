"""The tables of README.md, from the records."""

from collections import Counter

import numpy as np


def _own(rows: list[dict]) -> dict[str, str]:
    failed = Counter(name for row in rows for name in row["failed"])
    return {
        "Runs": str(len(rows)),
        "Calls, of budget": f"{np.median([r['calls'] for r in rows]):.0f} of {rows[0]['budget']}",
        "Converged": str(sum(not row["failed"] for row in rows)),
        "Checks not passed": ", ".join(f"{name} {n}" for name, n in failed.most_common()),
        "`tv_estimate`": f"{np.median([row['tv_estimate'] for row in rows]):.2f}",
        "Own seconds a call": f"{max(row['own_seconds'] / row['calls'] for row in rows):.3f}",
    }


def _worst_converged(rows: list[dict], key: str) -> str:
    values = [row[key] for row in rows if not row["failed"]]
    return f"{max(values):.2f}" if values else ""


def _sbibm(rows: list[dict]) -> dict[str, str]:
    tested = [row for row in rows if row["c2st"] is not None]
    return {
        "C2ST": f"**{np.median([row['c2st'] for row in tested]):.3f}**" if tested else "",
        "Observations": str(len(tested)),
        "Draws": ", ".join(f"{draws:,}" for draws in sorted({row["draws"] for row in tested})),
        "Worst if converged": _worst_converged(tested, "c2st"),
        "QDA": f"{np.median([row['qda'] for row in rows]):.3f}",
        "Its observations": str(len(rows)),
    }


def _epidemic(rows: list[dict]) -> dict[str, str]:
    def shares(key: str) -> str:
        return ", ".join(f"{share:.0%}" for share in np.mean([row[key] for row in rows], 0))

    def size(key: str) -> str:
        return f"{np.sqrt(np.mean(np.square([row[key] for row in rows]))):.2f}"

    return {
        "90% intervals cover": f"**{shares('covers')}**",
        "Exact ones cover": shares("exact_covers"),
        "TV": f"{np.median([row['tv'] for row in rows]):.2f}",
        "Worst if converged": _worst_converged(rows, "tv"),
        "Error of means": size("shift"),
        "`mean_error`": size("mean_error"),
    }


def tables(rows: list[dict]) -> str:
    """In Markdown: sbibm's tasks, the epidemics, and what the runs said of themselves."""
    blocks = []
    for key, columns in (("c2st", _sbibm), ("covers", _epidemic), ("calls", _own)):
        names = dict.fromkeys(row["name"] for row in rows if key in row)
        cells = [{"": f"`{n}`"} | columns([r for r in rows if r["name"] == n]) for n in names]
        if cells:
            lines = [cells[0], ["---"] * len(cells[0]), *(row.values() for row in cells)]
            blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join(blocks)
