"""Leaving the user with every evaluation when a run ends early."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sale_botorch.loop.run import SALE
from sale_botorch.results.result import Result


@contextmanager
def rescuing(run: SALE) -> Iterator[None]:
    """Give any error the run as its attribute `run`, and a note on where it is saved."""
    try:
        yield
    except BaseException as error:
        with suppress(AttributeError):
            error.run = run  # type: ignore[attr-defined]
        if run._driver.record.calls:
            error.add_note(f"{_secure(run)} The run is also this error's attribute `run`.")
        raise


def interrupted_result(run: SALE) -> Result | None:
    """The result after Ctrl-C, or None if there are too few evaluations for one."""
    if not run._driver.planner.can_fit():
        return None
    result = run._driver.result("interrupted")
    warnings.warn(f"The run was interrupted. {_secure(run)}", stacklevel=3)
    return result


def _secure(run: SALE) -> str:
    """Save the run unless its checkpoint is current, and say where it is."""
    driver = run._driver
    checkpoint, count = driver.checkpoint, len(driver.record.evaluations)
    if checkpoint is not None and checkpoint.written == count and checkpoint.folder.exists():
        folder = checkpoint.folder
    else:
        try:
            folder = Path(tempfile.mkdtemp(prefix="sale-rescue-"))
            driver.save(folder, with_state=False)
        except Exception as error:
            return f"Saving its {count} evaluations failed ({type(error).__name__}: {error})."
        # The fault may lie in the surrogate, whose state only saves a refit.
        with suppress(Exception):
            driver.save(folder)
    return (
        f"All {count} evaluations are saved in {folder} (pass that folder as checkpoint= to go "
        "on, or to SALE.load)."
    )
