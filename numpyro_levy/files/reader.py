"""Tables from files as people save them.

A file is parsed by its format's own library. Only then are its records taken apart, and its cells
converted.
"""

import contextlib
import csv
import gc
import itertools
import lzma
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from numpyro_levy._files import require_file
from numpyro_levy._messages import note, notes_taken, option, taking_notes, warn
from numpyro_levy.files.cells import (
    IDENTIFIER_NAME,
    MISSING,
    NUMBER,
    Typed,
    convert,
    convert_typed,
    decimal_mark,
    is_number,
    stripped,
    text_cells,
)
from numpyro_levy.files.delimited import is_prose, text_records
from numpyro_levy.files.formats import read_folder, reader_of, unpacked
from numpyro_levy.files.maps import is_map_file, read_map_file
from numpyro_levy.files.records import Parts, take_apart
from numpyro_levy.files.text import decode
from numpyro_levy.files.workbook import workbook_records

MAX_BYTES = 200 * 2**20
# A column stays text, but with a warning, if at least this share of its cells are numbers.
MOSTLY = 0.6
# Spreadsheets count days from 1899-12-30. These are the years 1950 to 2063, and 2000 to 2034.
SERIAL_DAYS, RECENT_DAYS = (18_264, 60_000), (36_526, 49_310)
DATE_NAME = re.compile(
    r"(?i:(.*[\W_])?(dates?|datum|fecha|dob|birthday|timestamp)([\W_].*)?)|.*[a-z]Date"
)
DAMAGE = (
    KeyError,
    TypeError,
    SyntaxError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


class Lines(tuple):
    """pandas copies a frame's `attrs` at every step, and these need no copy."""

    def __deepcopy__(self, memo: Any) -> "Lines":
        return self


class Sheet(NamedTuple):
    """A file's table, with its cells as the file held them. A row's label is its place in them."""

    table: pd.DataFrame
    # By column. They run on past the table's rows if the file ends with totals.
    cells: Sequence[Sequence[str]]
    # Empty unless the file is text with several columns.
    separator: str

    def texts(self, name: str) -> pd.Series:
        """A column as the file spells it."""
        column = self.table[name]
        cells = self.cells[self.table.columns.get_loc(name)]
        spelled = [stripped(cells[row]) for row in column.index]
        return pd.Series(spelled, column.index, name=name).where(column.notna())

    def names(self, name: str) -> pd.Series:
        """A column of ids. They are text if as numbers some would merge, as 1.1 and 1.10 do."""
        column = self.table[name]
        if column.dtype.kind in "iuf" and (texts := self.texts(name)).nunique() > column.nunique():
            return texts
        return column

    def without(self, name: str) -> "Sheet":
        cells = [x for label, x in zip(self.table, self.cells, strict=True) if label != name]
        return self._replace(table=self.table.drop(columns=name, errors="ignore"), cells=cells)

    def without_empty_rows(self) -> "Sheet":
        gaps = self.table.index[self.table.isna().all(axis=1)]
        empty = [row for row in gaps if not any(stripped(x[row]) for x in self.cells)]
        return self._replace(table=self.table.drop(index=empty)) if empty else self


def _warn_if_mostly_numbers(
    name: str, column: Sequence[str], lines: Sequence[int], decimal: str, is_typed: bool
) -> None:
    start = [cell for cell in map(stripped, column[:200]) if cell.lower() not in MISSING]
    if not start or sum(map(is_number, start)) < MOSTLY * len(start):
        return
    for line, cell in zip(lines, map(stripped, column), strict=True):
        if cell.lower() not in MISSING and not NUMBER[decimal].fullmatch(cell):
            cure = (
                f'line {line} has "{cell}" among its numbers. Correct that cell, or leave it empty'
            )
            break
    else:
        if not is_typed or not any("," in cell or "." in cell for cell in start):
            return
        cure = f"the workbook stores it so. To read it as numbers, name its mark with {option('decimal')}"
    warn(f'Column "{name}" stays text, because {cure}.')


def _read_serial_dates(table: pd.DataFrame) -> None:
    for name, days in table.items():
        if days.dtype.kind not in "if" or days.to_numpy()[0] < SERIAL_DAYS[0]:
            continue
        is_numeric = days.notna().any()
        if is_numeric and DATE_NAME.fullmatch(name) and days.dropna().between(*SERIAL_DAYS).all():
            dates = pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("s")
            table[name] = dates.astype(str).where(days.notna())
            note(
                f'Column "{name}" was read as a spreadsheet\'s dates.',
                "Rename it if it holds plain numbers.",
            )
        elif is_numeric and days.nunique() >= 5 and days.dropna().between(*RECENT_DAYS).all():
            warn(
                f'Column "{name}" was read as numbers, which look like a spreadsheet\'s dates. If they '
                f'are, rename it "{name} date".'
            )


def _sheet(parts: Parts, decimal: str | None, separator: str | None, missing: list[str]) -> Sheet:
    """A workbook's separator is None."""
    names, (rows, lines) = parts.names, parts.rows
    width = len(rows[0])
    every = list(itertools.chain.from_iterable(rows))
    columns = [every[j::width] for j in range(width)]
    used = [j for j, x in enumerate(columns) if (names and names[j]) or any(map(stripped, x))]
    labels = {j: names[j] if names and names[j] else f"column_{i}" for i, j in enumerate(used, 1)}
    if repeated := [name for name, times in Counter(labels.values()).items() if times > 1]:
        raise ValueError(f"the column name {repeated[0]!r} appears twice. Rename one.")
    if separator is None:
        mark = decimal or decimal_mark(list(map(text_cells, columns)), ",")
        converted = {
            x: convert_typed(columns[j], mark, missing, bool(decimal)) for j, x in labels.items()
        }
    else:
        decimal = decimal or decimal_mark(columns, separator)
        converted = {x: convert(columns[j], decimal, missing) for j, x in labels.items()}
    table = pd.DataFrame(converted)
    decimal = decimal or "."
    kept = [columns[j] + [cells[j] for cells in parts.totals] for j in used]
    sheet = Sheet(table, kept, separator or "")
    kinds = {label: dtype.kind for label, dtype in table.dtypes.items()}
    for j, label in labels.items():
        if kinds[label] == "O":
            _warn_if_mostly_numbers(label, columns[j], lines, decimal, separator is None)
        elif IDENTIFIER_NAME.search(label) and kinds[label] == "f":
            table[label] = sheet.names(label)
    if parts.units:
        table.attrs["units"] = {x: [*parts.units, *[""] * j, ""][j] for j, x in labels.items()}
    _read_serial_dates(table)
    table.attrs.update(lines=Lines(lines), decimal=decimal)
    return sheet


def _typed_sheet(table: pd.DataFrame, missing: list[str]) -> Sheet:
    if table.empty:
        raise ValueError("it holds no rows of data.")
    table = table.rename(columns=str)
    values = (x.astype(object).where(x.notna(), None).tolist() for _, x in table.items())
    cells = [["" if x is None else Typed.of(x, "") for x in column] for column in values]
    if missing:
        table = table.mask(table.isin([*missing, *(convert([x], ".")[0] for x in missing)]))
    table.attrs.update(lines=Lines(table.attrs.get("lines", range(1, len(table) + 1))), decimal=".")
    return Sheet(table, cells, "")


@contextlib.contextmanager
def _without_the_collector() -> Iterator[None]:
    """It would search a million new records for garbage again and again, and triple the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_table(
    path: str | os.PathLike,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_BYTES,
    missing: Any = (),
) -> pd.DataFrame:
    """Read a file, or a folder of texts, into a DataFrame.

    It takes text tables, xlsx, Parquet, JSON Lines, Matrix Market, GraphML, GeoJSON, GeoPackage,
    shapefiles and GeoParquet. The separator, the decimal mark, the encoding and the header are detected, and
    where two readings stand the message names the option that settles it. A title, a comment, a row
    of units or a total is set aside with a warning that names its line.

    A column that is not wholly numbers stays text, as ids such as 007 do. Money and percentages
    become bare numbers, and columns with no name ``column_1``, ``column_2`` and so on.
    ``attrs["lines"]`` holds each row's line in the file. `missing` gives further values that mark a
    missing value, such as -999. A file over `max_bytes` (200 MiB) is refused before it is read.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "fans.csv")
    ...     _ = file.write_text("hours;failed\\n450,5;1\\n460;0\\n", "utf-16")
    ...     nl.read_table(file).to_dict("list")
    {'hours': [450.5, 460.0], 'failed': [1, 0]}
    """
    with taking_notes():
        table = read_sheet(
            path, separator, decimal, encoding, header, sheet, max_bytes, missing
        ).table
        table.attrs["notes"] = tuple(map(str, notes_taken()))
    return table


@_without_the_collector()
def read_sheet(
    path: str | os.PathLike,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_BYTES,
    missing: Any = (),
) -> Sheet:
    path = Path(path).expanduser()
    is_several = isinstance(missing, Collection) and not isinstance(missing, str)
    missing = [str(code) for code in (missing if is_several else [missing])]
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal = {decimal!r}: choose "." or ",".')
    if separator is not None and len(separator := separator.replace("\\t", "\t")) != 1:
        raise ValueError(f"separator = {separator!r}: give one character.")
    if not path.is_dir():
        require_file(path)
    try:
        if path.is_dir():
            return _typed_sheet(read_folder(path, encoding, max_bytes), missing)
        content, suffix = unpacked(path, max_bytes)
        if is_map_file(content):
            return _typed_sheet(read_map_file(path, content, sheet), missing)
        if content.startswith(b"PK\x03\x04"):
            records = workbook_records(content, sheet, max_bytes)
            return _sheet(take_apart(records, header), decimal, None, missing)
        if reader := reader_of(content, suffix):
            return _typed_sheet(reader(content), missing)
        text = decode(content, encoding)
        records, separator = text_records(text, separator, decimal, suffix)
        if text.isascii() and separator != ";" and ('"' if separator == "," else ",") not in text:
            decimal = decimal or "."  # No cell holds a comma.
        if header is None and not separator and is_prose(records, suffix):
            header = False
        return _sheet(take_apart(records, header), decimal, separator, missing)
    except DAMAGE as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged, or of a format that is not known ({error}). Save it "
            "again, as CSV or xlsx."
        ) from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
