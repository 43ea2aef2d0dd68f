"""Tables from files as people save them."""

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from numpyro_levy.datasets.cells import (
    CLOCK,
    DATE,
    FAILED,
    MISSING,
    NUMBER,
    SPOILED,
    Cell,
    convert,
    decimal_mark,
    has_values,
    is_number,
    tidy_cell,
)
from numpyro_levy.datasets.encodings import decode

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 200 * 2**20
SEPARATORS = ("\t", ";", ",", "|", "\uff0c", " ")
SAMPLE_ROWS = 1000
# A column stays text, but with a warning, if at least this share of its cells are numbers.
MOSTLY = 0.6

# A last line that is added to every text, so that a quotation that never ends takes it in.
END = "\x00end\x00"
TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
# Spreadsheets count days from 1899-12-30. These are the years 1950 to 2063, and 2000 to 2034.
SERIAL_DAYS, RECENT_DAYS = (18_264, 60_000), (36_526, 49_310)
DATE_NAME = re.compile(
    r"(?i:(.*[\W_])?(dates?|datum|fecha|dob|birthday|timestamp)([\W_].*)?)|.*[a-z]Date"
)

# A row with its line number.
Row = tuple[int, list[str]]


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    inner = [line.split(separator) for line in cell.split("\n")[1:-1]]
    return END in cell or (
        bool(inner) and all(len(x) == width > 1 and has_values(x) for x in inner)
    )


def _split(text: str, separator: str, limit: int | None = None) -> list[Row]:
    """The rows that are not empty, with their cells stripped."""
    lines, end = io.StringIO(f"{text}\n{END}", newline=None), 0
    reader = csv.reader(
        (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    rows: list[Row] = []
    for cells in reader:
        start, end = end + 1, reader.line_num
        # A stray quotation mark swallows the rows after it, up to the end or to another such mark.
        if (
            limit is None
            and end > start
            and any(_holds_rows(x, separator, len(cells)) for x in cells)
        ):
            raise ValueError(f"line {start} opens a quotation mark that is not closed. Correct it.")
        if cells != [END] and any(cells := [Cell.of(tidy_cell(cell), cell) for cell in cells]):
            rows.append((reader.line_num, cells))
        if len(rows) == limit:
            break
    return rows


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, the larger on a tie, and the share of rows that have it."""
    widths = Counter(len(cells) for _, cells in rows if has_values(cells)) or Counter(
        len(cells) for _, cells in rows
    )
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    return width, widths[width] / max(widths.total(), 1)


def _find_separator(text: str, decimal: str | None) -> str:
    """A tab also stands for a single column."""
    for separator in SEPARATORS:
        rows = _split(text, separator, SAMPLE_ROWS)
        width, share = _usual_width(rows)
        whole = [cells[0] for _, cells in _split(text, "\t", SAMPLE_ROWS)]
        values = [line for line in whole if is_number(line)]
        is_dated = whole[1:] and all(
            DATE.fullmatch(x) and CLOCK.fullmatch(x) for x in whole[1:][-20:]
        )
        if width == 1 or share < 0.6 or (is_dated and separator in ", "):
            continue
        first = next((i for i, (_, cells) in enumerate(rows) if has_values(cells)), 0)
        names = rows[first - 1][1] if first else []
        if separator == "," and len(names) != width:
            spaced = _split(text, " ", SAMPLE_ROWS)
            numeric = sum(len(cells) > 1 and all(map(is_number, cells)) for _, cells in spaced)
            if decimal == "," or numeric > len(spaced) / 2:
                continue
        if separator in ", " and len(values) >= len(rows) - first and len(names) != width:
            # Every line is also one number, with a decimal comma or with thousands set apart.
            if names or share < 1:
                return "\t"
            if separator == "," and decimal is None:
                raise ValueError(
                    f'a line such as "{values[0]}" may be one number or two. Pass decimal="," for '
                    'one, or separator="," for two.'
                )
        return separator
    return "\t"


def _text_rows(
    data: bytes, encoding: str | None, separator: str | None, decimal: str | None
) -> tuple[list[Row], str]:
    text = decode(data, encoding).lstrip("\ufeff")
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        separator, text = separator or declared[1], "\n" + text[declared.end() :].removeprefix("\n")
    separator = separator or _find_separator(text, decimal)
    return _split(text, separator), separator


def _workbook_cells(row: Any) -> list[str]:
    """Up to the last cell that holds a value."""
    width = max((place for place, cell in enumerate(row, 1) if cell.value is not None), default=0)
    return [
        ""
        if cell.value is None
        else Cell.of(tidy_cell(str(cell.value)), (cell.value, cell.number_format))
        for cell in row[:width]
    ]


def _workbook_rows(path: Path, sheet: str | None, limit: int) -> list[Row]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if (size := sum(item.file_size for item in archive.infolist())) > 5 * limit:
            raise ValueError(
                f"it unpacks to {size:,} bytes, over five times max_bytes. Raise max_bytes."
            )
    with path.open("rb") as file:
        sheets = {
            page.title: page
            for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        }
        if sheet is not None and sheet not in sheets:
            raise ValueError(f"it has no sheet {sheet!r}, only {list(sheets)}.")
        tables = {}
        for name in sheets if sheet is None else [sheet]:
            sheets[name].reset_dimensions()  # The size that the file states can be far off.
            cells = map(_workbook_cells, sheets[name].iter_rows())
            if rows := [(number, row) for number, row in enumerate(cells, 1) if any(row)]:
                width = max(len(row) for _, row in rows)
                tables[name] = [(number, row + [""] * (width - len(row))) for number, row in rows]
    if len(tables) > 1:
        raise ValueError(f"the sheets {list(tables)} all hold data. Choose one with sheet=.")
    return next(iter(tables.values()), [])


def _joined_header(upper: list[str], lower: list[str]) -> list[str] | None:
    """The names of a header of two rows, in which a name of the upper row spans several columns."""
    if len(upper) != len(lower) or (all(upper) and len(set(upper)) == len(upper)):
        return None
    if any(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in lower) or not any(lower):
        return None
    spans: Iterable[str] = itertools.accumulate(upper, lambda last, name: name or last)
    names = [f"{span} {name}".strip() for span, name in zip(spans, lower, strict=True)]
    return lower if all(lower) and len(set(lower)) == len(lower) else names


def _header_and_body(rows: list[Row], header: bool | None) -> tuple[list[str] | None, list[Row]]:
    """Lines of text above the header are a title. A line with a value in it is never skipped."""
    width, _ = _usual_width(rows[:SAMPLE_ROWS])
    full = max(sum(map(bool, cells)) for _, cells in rows[:SAMPLE_ROWS] if len(cells) == width)

    def is_title(cells: list[str]) -> bool:
        words = sum(bool(cell) and not has_values([cell]) for cell in cells)
        return words > 0 and (len(cells) != width or (full > 1 and sum(map(bool, cells)) == 1))

    first = next(
        (i for i, (_, cells) in enumerate(rows) if has_values(cells) and not is_title(cells)), None
    )
    if first is None:  # a table of text alone
        first = next((i for i, (_, cells) in enumerate(rows) if not is_title(cells)), 0) + (
            header is not False
        )
    above = [
        i
        for i in range(first)
        if not is_title(rows[i][1]) and not all(cell.lower() in MISSING for cell in rows[i][1])
    ]
    if header is False:
        return None, rows[above[0] if above else first :]
    if above:
        # A title is what stands before the last empty line. After the header, text is data, but
        # a single column cannot tell a title from its header.
        gaps = [i for i in range(1, above[-1] + 1) if rows[i][0] > rows[i - 1][0] + 1]
        block = [i for i in above if i >= max(gaps, default=0)]
        while full == 1 and len(block) > 1 and SPOILED.search("".join(rows[block[-1]][1])):
            block.pop()
        if full == 1 and len(block) > 1:
            number, name = rows[block[-1]][0], "".join(rows[block[-1]][1])
            warnings.warn(
                f'Line {number}, "{name}", was read as the header, and the text above it as a title.',
                stacklevel=4,
            )
        index = block[0] if full > 1 else block[-1]
        if (
            full > 1
            and index + 2 == first
            and (names := _joined_header(rows[index][1], rows[index + 1][1]))
        ):
            return names, rows[first:]
        return rows[index][1], rows[index + 1 :]
    names, rest = rows[first][1], [cells for _, cells in rows[first + 1 : first + 50]]
    text_over_numbers = any(
        name.lower() not in MISSING
        and not has_values([name])
        and rest
        and all(j < len(cells) and is_number(cells[j]) for cells in rest)
        for j, name in enumerate(names)
    )
    if header or text_over_numbers:
        return names, rows[first + 1 :]
    if (
        first
        and len(rows[first - 1][1]) > 1
        and all(rows[first - 1][1])
        and rows[first][0] == rows[first - 1][0] + 1
    ):
        raise ValueError(
            f"line {rows[first - 1][0]} has {len(rows[first - 1][1])} names for {width} columns. "
            "Correct it, or pass separator= or header=False."
        )
    return None, rows[first:]


def _is_units(body: list[Row]) -> bool:
    """Whether the first row has words where all the others have numbers, and no value of its own."""
    first, rest = body[0][1], [cells for _, cells in body[1:SAMPLE_ROWS]]
    words = [j for j, cell in enumerate(first) if cell.lower() not in MISSING]

    def is_numeric(j: int) -> bool:
        cells = [row[j] for row in rest if j < len(row) and row[j].lower() not in MISSING]
        return bool(cells) and all(map(is_number, cells))

    over_numbers = [first[j] for j in words if is_numeric(j)]
    if has_values(first) or not over_numbers or any(map(FAILED.fullmatch, over_numbers)):
        return False
    is_bracketed = all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in over_numbers)
    is_alone = len(words) == 1 and len(first) > 1 and not re.search(r"\d", over_numbers[0])
    return (
        len(set(over_numbers)) > 1
        or is_bracketed
        or is_alone
        or len(over_numbers) == len(words) > 1
    )


def _warn_if_mostly_numbers(name: str, column: list[str], body: list[Row], decimal: str) -> None:
    filled = [
        (line, cell)
        for (line, _), cell in zip(body, column, strict=True)
        if cell.lower() not in MISSING
    ]
    odd = [(line, cell) for line, cell in filled if not NUMBER[decimal].fullmatch(cell)]
    if odd and len(odd) <= (1 - MOSTLY) * len(filled):
        warnings.warn(
            f'Column "{name}" stays text, because line {odd[0][0]} has "{odd[0][1]}" among its '
            "numbers. Correct that cell, or leave it empty.",
            stacklevel=4,
        )


class Sheet(NamedTuple):
    """A file's table, with its cells as the file held them."""

    table: "pd.DataFrame"
    # By column. They run on past the table's rows if the file ends with totals.
    cells: list[list[str]]
    # Empty for a workbook.
    separator: str


def _is_total(cells: list[str], above: list[Row]) -> bool:
    """Whether a row is named as a total or a mean, and no row above it has that name."""
    place = next((j for j, cell in enumerate(cells) if cell), 0)
    if not TOTAL.fullmatch(cells[place]) or len(above) < 2 or not has_values(cells):
        return False
    return all(other[place : place + 1] != [cells[place]] for _, other in above)


def _read_serial_dates(table: "pd.DataFrame") -> None:
    import pandas as pd

    for name, days in table.items():
        is_numeric = days.dtype.kind in "if" and days.notna().any()
        if is_numeric and DATE_NAME.fullmatch(name) and days.dropna().between(*SERIAL_DAYS).all():
            dates = pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("s")
            table[name] = dates.astype(str).where(days.notna())
            warnings.warn(
                f'Column "{name}" was read as a spreadsheet\'s dates, so {days.dropna().iloc[0]:g} is '
                f"{table[name].dropna().iloc[0]}. Rename it if it holds plain numbers.",
                stacklevel=5,
            )
        elif is_numeric and days.nunique() >= 5 and days.dropna().between(*RECENT_DAYS).all():
            warnings.warn(
                f'Column "{name}" was read as numbers, which look like a spreadsheet\'s dates. If they '
                f'are, rename it "{name} date".',
                stacklevel=5,
            )


def _sheet(
    rows: list[Row], header: bool | None, decimal: str | None, separator: str, missing: list[str]
) -> Sheet:
    import pandas as pd

    names, body = _header_and_body(rows, header) if rows else (None, [])
    if not body:
        raise ValueError("it holds no rows of data.")
    units = body.pop(0) if names and _is_units(body) else None
    width, totals = len(names) if names else _usual_width(body)[0], list[Row]()
    while _is_total(body[-1][1], body[:-1]):
        totals.insert(0, body.pop())
        warnings.warn(
            f"Line {totals[0][0]} ({', '.join(filter(None, totals[0][1][:4]))}) sums up the rows above it, "
            "and was set aside.",
            stacklevel=4,
        )
    for number, cells in body:
        if any(cells[width:]) or (len(cells) < width and any((names or "x" * width)[len(cells) :])):
            raise ValueError(
                f"line {number} has {len(cells)} cells where the table has {width}. Correct it, "
                "or pass separator=."
            )
    columns = [[cells[j] if j < len(cells) else "" for _, cells in body] for j in range(width)]
    used = [j for j in range(width) if any(columns[j]) or (names and names[j])]
    labels = [names[j] if names and names[j] else f"column_{i}" for i, j in enumerate(used, 1)]
    if repeated := [name for name, times in Counter(labels).items() if times > 1]:
        raise ValueError(f"the column name {repeated[0]!r} appears twice. Rename one.")
    decimal = decimal or decimal_mark(columns, separator)
    table = pd.DataFrame(
        {
            label: convert(columns[j], decimal, missing)
            for label, j in zip(labels, used, strict=True)
        }
    )
    for label, j in zip(labels, used, strict=True):
        if table[label].dtype.kind not in "biuf":
            _warn_if_mostly_numbers(label, columns[j], body, decimal)
    if units:
        warnings.warn(
            f"Line {units[0]} ({', '.join(filter(None, units[1]))}) was read as the columns' units, and "
            'not as data. They are in attrs["units"].',
            stacklevel=3,
        )
        cells = [*units[1], *[""] * width]
        table.attrs["units"] = {label: cells[j] for label, j in zip(labels, used, strict=True)}
    table.attrs.update(lines=tuple(number for number, _ in body), decimal=decimal)
    _read_serial_dates(table)
    kept = [columns[j] + [(row + [""] * width)[j] for _, row in totals] for j in used]
    return Sheet(table, kept, separator)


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
) -> "pd.DataFrame":
    """Read a text table or an xlsx workbook into a DataFrame.

    The separator, the decimal mark, the encoding and the header are detected, and where the file
    is ambiguous the error names the option that settles it. Only empty rows and a title above the
    header are skipped, and a row of units, which gives a warning and goes to ``attrs["units"]``.
    A column that is not wholly numbers stays text, with a warning if most of it is, and columns with no name
    become ``column_1``, ``column_2`` and so on. ``attrs["lines"]`` holds each row's line in the
    file. A file over `max_bytes` (200 MiB) is refused before it is read.

    `missing` gives further values that mark a gap, such as -999. Money and percentages become bare
    numbers, and a last row of totals is set aside with a warning.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "fans.csv")
    ...     _ = file.write_text("My fans\\n\\nhours;failed\\n450,5;1\\n460;0\\n", "utf-16")
    ...     nl.read_table(file).to_dict("list")
    {'hours': [450.5, 460.0], 'failed': [1, 0]}
    """
    return read_sheet(path, separator, decimal, encoding, header, sheet, max_bytes, missing).table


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
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise ValueError(
                f"it has {size:,} bytes, over the limit max_bytes = {max_bytes:,}. Use a part of "
                "it, or raise the limit."
            )
        with path.open("rb") as file:
            is_workbook = file.read(4) == b"PK\x03\x04"
        if is_workbook:
            return _sheet(_workbook_rows(path, sheet, max_bytes), header, decimal, "", missing)
        rows, separator = _text_rows(path.read_bytes(), encoding, separator, decimal)
        return _sheet(rows, header, decimal, separator, missing)
    except (KeyError, zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, TypeError) as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged, or is not an xlsx workbook ({error}). Save it again, "
            "as CSV or xlsx."
        ) from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
