"""The files that a run writes under Cobaya's output prefix, and no others."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from sale_botorch.storage import checkpoint, sidecar

# What follows the output prefix in the names of our files.
CHECKPOINT, EVALUATIONS, SUMMARY, DRAWS = "sale", "sale_evaluations.dat", "sale_summary", "1.txt"
# Within the checkpoint, beside the files of `infer`.
TEMPLATE = "products.txt"
_RUN = (checkpoint.MANIFEST, checkpoint.LOG)
_KEPT = (*_RUN, checkpoint.STATE, checkpoint.LIKELIHOOD, checkpoint.LOCK, sidecar.NAME, TEMPLATE)


def path(output: Any, suffix: str) -> Path:
    """An absolute path, since a theory or a worker may have another working directory."""
    return Path(output.add_suffix(suffix, separator=".")).absolute()


def written(output: Any, minimal: bool = False) -> list[Path]:
    """Our files that exist. With `minimal`, only those that hold a sample or a run."""
    folder = path(output, CHECKPOINT)
    names = _RUN if minimal else [name + end for name in _KEPT for end in ("", ".partial")]
    others = [DRAWS] if minimal else [DRAWS, EVALUATIONS, SUMMARY]
    ours = [*(folder / name for name in names), *(path(output, name) for name in others)]
    if not minimal:
        ours += folder.glob(checkpoint.UNMERGED.format("*"))
    # Further chains of an earlier sampler under this prefix would be read as a part of ours.
    chain = re.compile(re.escape(output.prefix + "." * bool(output.prefix)) + r"\d+\.txt")
    chains = [file for file in folder.parent.glob("*.txt") if chain.fullmatch(file.name)]
    return [file for file in dict.fromkeys([*ours, *filter(_is_chain, chains)]) if file.is_file()]


def _is_chain(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        return stream.read(200).split()[:3] == [b"#", b"weight", b"minuslogpost"]
    return False


def clear_checkpoint(output: Any) -> None:
    """Delete the checkpoint's files, and its folder if that leaves it empty."""
    folder = path(output, CHECKPOINT)
    # The manifest goes last, since a log without one is refused.
    for file in reversed(written(output)):
        if file.parent == folder:
            file.unlink()
    remove_empty_checkpoint(output)


def remove_empty_checkpoint(output: Any) -> None:
    with suppress(OSError):
        path(output, CHECKPOINT).rmdir()
