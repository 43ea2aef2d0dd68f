"""Writing a table. A cell of the user's that was not filled comes back as the file held it."""

import csv
import datetime
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from numpyro_levy._files import whole_or_nothing
from numpyro_levy._messages import counted, warn
from numpyro_levy.files.reader import Sheet

# A spreadsheet runs a cell that begins with one of these as a formula, unless it is a plain number
# or only signs.
FORMULA_STARTS = tuple("=+-@\t\r\uff1d\uff0b\uff0d\uff20")
HARMLESS = re.compile(r"[+-][\d\s.,'$€£%]*([eE][+-]?\d+)?|[+-]+|[+-]inf")
# XML cannot hold these. A workbook writes them as _x001B_ and so on, and so a text of that form too.
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
MAX_CHARACTERS, MAX_ROWS = 32_767, 2**20


def _as_text(cell: Any, decimal: str) -> str:
    value = cell[0] if isinstance(cell, tuple) else cell
    if isinstance(cell, tuple) and isinstance(value, int) and re.fullmatch("0+", cell[1]):
        return str(value).zfill(len(cell[1]))
    if isinstance(value, float) and np.isnan(value):
        return ""
    if isinstance(value, float):
        return (repr(value) if isinstance(cell, tuple) else f"{value:.10g}").replace(".", decimal)
    if hasattr(value, "isoformat"):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _write_text(rows: list[list[Any]], path: str, separator: str, decimal: str) -> None:
    texts = [[_as_text(cell, decimal) for cell in row] for row in rows]
    text = io.StringIO()

    def is_formula(cell: str) -> bool:
        return cell.lstrip(" ").startswith(FORMULA_STARTS) and not HARMLESS.fullmatch(cell.strip())

    if risky := [cell for row in texts for cell in row if is_formula(cell)]:
        warn(
            f'{counted(len(risky), "cell")} such as "{risky[0]}" got an apostrophe in '
            "front, or a spreadsheet "
            "would run them as formulas. An .xlsx output keeps them as they are."
        )
        texts = [[f"'{cell}" if is_formula(cell) else cell for cell in row] for row in texts]
    # A cell is quoted if it holds a character of the line's end, so this one has both.
    writer = csv.writer(text, delimiter=separator, lineterminator="\r\n")
    lines = []
    for row in texts:
        text.seek(text.truncate(0))
        writer.writerow(row)
        lines.append(text.getvalue()[:-2] + "\n")
    # Excel reads UTF-8 only if the file begins with its mark.
    content = "".join(lines)
    Path(path).write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _for_a_workbook(value: Any, place: str) -> Any:
    is_plain = isinstance(value, float | datetime.date | datetime.time | datetime.timedelta)
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    if value is None or (is_plain and not getattr(value, "tzinfo", None)):
        return value
    if isinstance(value, int) and abs(value) < 10**15:
        return value
    text = CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    if len(text) > MAX_CHARACTERS:
        warn(
            f"Cell {place} has {len(text):,} characters, and a workbook holds only the first "
            f"{MAX_CHARACTERS:,}. A .csv output keeps them all."
        )
    return text or None


def _write_workbook(rows: list[list[Any]], path: str) -> None:
    import openpyxl

    if len(rows) > MAX_ROWS:
        raise ValueError(
            f"a workbook holds {MAX_ROWS:,} rows, and not {len(rows):,}: write a .csv."
        )
    book = openpyxl.Workbook()
    content = io.BytesIO()
    for line, row in enumerate(rows, 1):
        for place, cell in enumerate(row, 1):
            value, form = cell if isinstance(cell, tuple) else (cell, None)
            written = book.active.cell(line, place)
            written.value = value = _for_a_workbook(value, written.coordinate)
            written.data_type = "s" if isinstance(value, str) else written.data_type
            written.number_format = form or written.number_format
    book.save(content)
    Path(path).write_bytes(content.getvalue())


def _write(rows: list[list[Any]], path: Path, separator: str = ",", decimal: str = ".") -> None:
    with whole_or_nothing(path) as partial:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(rows, partial)
        else:
            _write_text(
                rows, partial, "\t" if path.suffix.lower() == ".tsv" else separator, decimal
            )
    print(f"Saved {path}")


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def write_table(table: Any, path: Path) -> None:
    """A table of results, as xlsx or as text by the file's ending."""
    _write(
        [list(map(str, table.columns)), *table.astype(object).map(_plain).to_numpy().tolist()], path
    )


def _original(cell: str, number: Any, is_for_workbook: bool) -> Any:
    """In a workbook, a text file's number is a number again, if that loses nothing of its text."""
    original = getattr(cell, "original", cell)
    if not (is_for_workbook and isinstance(original, str) and isinstance(number, int | float)):
        return original
    found = re.fullmatch(r"-?(0|[1-9]\d*)(?:[.,](\d+))?", original)
    if not found or len(original) > 15 or float(original.replace(",", ".")) != number:
        return original
    return number, "0." + "0" * len(found[2]) if found[2] else "General"


def write_back(sheet: Sheet, filled: Any, added: Mapping[str, Any], path: Path) -> None:
    """The user's table with the missing values that `filled` closes, and with further columns."""
    table = sheet.table
    columns = []
    is_for_workbook = path.suffix.lower() == ".xlsx"

    def spread(values: Any) -> list[Any]:
        """Over all the file's rows, of which the table may hold only some."""
        found = [None] * len(sheet.cells[0])
        for row, value in zip(table.index, values, strict=True):
            found[row] = _plain(value)
        return found

    for name, cells in zip(table.columns, sheet.cells, strict=True):
        pairs = zip(cells, spread(table[name].tolist()), strict=True)
        column = [_original(*pair, is_for_workbook) for pair in pairs]
        if name in filled:
            for row in np.flatnonzero(
                table[name].isna().to_numpy() & filled[name].notna().to_numpy()
            ):
                column[table.index[row]] = _plain(filled[name].iloc[row])
        columns.append([name, *column])
    for name, new in added.items():
        while name in table:
            name += "_"
        columns.append([name, *spread(new)])
    decimal = table.attrs["decimal"]
    separator = sheet.separator if sheet.separator in (";", "|") or decimal == "," else ","
    rows = [list(row) for row in zip(*columns, strict=True)]
    _write(rows, path, separator.strip(" ") or ";", decimal)
