"""`sale init`: an example to start from."""

from __future__ import annotations

import json
import sys
from importlib.resources import files
from pathlib import Path

from sale_botorch.cli.console import Mistake, say, shown

PROBLEM = "problem.toml"
EXAMPLE = (PROBLEM, "cooling.py", "input.txt", "measured.csv")


def init(folder: Path) -> int:
    problem = folder / PROBLEM
    if folder.suffix == ".toml":
        folder, problem = folder.parent, folder
    targets = {name: folder / name for name in EXAMPLE} | {PROBLEM: problem}
    if taken := [path.name for path in targets.values() if path.exists()]:
        raise Mistake(
            f"{folder.absolute()} already has {', '.join(taken)}, so nothing was written. "
            "Name a new folder: sale init example"
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name, path in targets.items():
        text = (files("sale_botorch.cli") / "example" / name).read_text(encoding="utf-8")
        # This Python is the one program that is sure to be installed.
        text = text.replace('"python"', json.dumps(sys.executable, ensure_ascii=False))
        path.write_text(text, encoding="utf-8")
    say(f"Wrote {', '.join(map(shown, targets.values()))}. Next:")
    say(f"  sale check {shown(problem)}\n  sale run {shown(problem)}")
    return 0
