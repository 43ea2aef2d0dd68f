"""Writing a table. A cell of the user's that was not filled comes back as the file held it."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from numpyro_levy._files import whole_or_nothing
from numpyro_levy.datasets.reader import Sheet

# A spreadsheet runs a cell that begins with one of these as a formula, unless it is a plain number,
# or a sign and words with nothing that could call a function or another file.
FORMULA_STARTS = tuple("=+-@\t\r\uff1d\uff0b\uff0d\uff20")
HARMLESS = re.compile(r"[+-]?[\d\s().,'$€£%-]*([eE][+-]?\d+)?|[+-][\w .,%/:-]*")
# XML cannot hold these. A workbook writes them as _x001B_ and so on.
CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def _as_text(cell: Any, decimal: str) -> str:
    value = cell[0] if isinstance(cell, tuple) else cell
    if isinstance(cell, tuple) and isinstance(value, int) and re.fullmatch("0+", cell[1]):
        return str(value).zfill(len(cell[1]))
    if isinstance(value, float):
        return (repr(value) if isinstance(cell, tuple) else f"{value:.10g}").replace(".", decimal)
    if hasattr(value, "isoformat"):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _write_text(rows: list[list[Any]], path: str, separator: str, decimal: str) -> None:
    texts, text = [[_as_text(cell, decimal) for cell in row] for row in rows], io.StringIO()

    def is_formula(cell: str) -> bool:
        return cell.lstrip(" ").startswith(FORMULA_STARTS) and not HARMLESS.fullmatch(cell.strip())

    if risky := [cell for row in texts for cell in row if is_formula(cell)]:
        warnings.warn(
            f'{len(risky)} cell(s) such as "{risky[0]}" got an apostrophe in front, or a spreadsheet '
            "would run them as formulas. An .xlsx output keeps them as they are.",
            stacklevel=1,
        )
        texts = [[f"'{cell}" if is_formula(cell) else cell for cell in row] for row in texts]
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(texts)
    # Excel reads UTF-8 only if the file begins with its mark.
    content = text.getvalue()
    Path(path).write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _write_workbook(rows: list[list[Any]], path: str) -> None:
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(rows, 1):
        for place, cell in enumerate(row, 1):
            value, form = cell if isinstance(cell, tuple) else (cell, None)
            if isinstance(value, str):
                value = CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", value) or None
            written = book.active.cell(line, place, value)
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


def write_back(sheet: Sheet, filled: Any, added: dict[str, Any], path: Path) -> None:
    """The user's table with the gaps that `filled` closes, and with further columns."""
    table, columns, is_for_workbook = sheet.table, [], path.suffix.lower() == ".xlsx"
    for name, cells in zip(table.columns, sheet.cells, strict=True):
        values = [*map(_plain, table[name].tolist()), *[None] * (len(cells) - len(table))]
        column = [_original(*pair, is_for_workbook) for pair in zip(cells, values, strict=True)]
        if name in filled:
            for row in np.flatnonzero(table[name].isna() & filled[name].notna()):
                column[row] = _plain(filled[name].iloc[row])
        columns.append([name, *column])
    for name, new in added.items():
        while name in table:
            name += "_"
        columns.append([name, *map(_plain, new), *[None] * (len(sheet.cells[0]) - len(table))])
    decimal = table.attrs["decimal"]
    separator = sheet.separator if sheet.separator in (";", "|") or decimal == "," else ","
    rows = [list(row) for row in zip(*columns, strict=True)]
    _write(rows, path, separator.strip(" ") or ";", decimal)
