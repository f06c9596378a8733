"""From an .xlsx workbook to the rows of its sheets."""

from __future__ import annotations

import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from sale_botorch.evaluation.tables.cells import Row, make_row, plain_text
from sale_botorch.evaluation.tables.rows import COMMENT
from sale_botorch.evaluation.tables.text import MAX_BYTES, TableError, too_large

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP, OLD_EXCEL))


def read_sheets(content: bytes, source: str) -> dict[str, list[Row]]:
    """The rows of each sheet that has any, by the sheet's name."""
    import openpyxl

    def load(computed: bool) -> Any:
        return closing(
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        )

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
                raise too_large(source, f"{size / 1e6:,.0f} MB once unpacked")
        # openpyxl warns of every style and extension that it does not know.
        with warnings.catch_warnings(action="ignore"), load(True) as book, load(False) as typed:
            sheets = {sheet.title: _rows(sheet, typed[sheet.title]) for sheet in book.worksheets}
    except TableError:
        raise
    except Exception as error:
        raise TableError(
            source,
            None,
            f"it cannot be opened as an .xlsx workbook ({error}). Save it as .xlsx or CSV, "
            "without a password.",
        ) from None
    return {title: rows for title, rows in sheets.items() if rows}


def _rows(sheet: Any, typed: Any) -> list[Row]:
    # Some programs store a wrong size for the sheet, and openpyxl would stop there.
    sheet.reset_dimensions()
    typed.reset_dimensions()
    rows = []
    for line, pair in enumerate(zip(sheet.iter_rows(), typed.iter_rows(), strict=True), start=1):
        row = make_row(line, [_text(*cell) for cell in zip(*pair, strict=True)])
        if row.kinds:
            rows.append(row._replace(kinds="") if COMMENT.match(row.cells[0]) else row)
    return rows


def _text(cell: Any, typed: Any) -> str:
    if cell.value is None:
        # A formula that no spreadsheet has computed yet must not pass for an empty cell.
        never_computed = typed.data_type == "f" and cell.data_type != "str"
        return str(typed.value) if never_computed else ""
    if isinstance(cell.value, float):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return repr(cell.value) + "e0" * ("e" not in repr(cell.value))
    return plain_text(str(cell.value)).strip()
