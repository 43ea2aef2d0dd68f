"""Tables from files as people save them."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 200 * 2**20
SEPARATORS = ("\t", ";", ",", "|", " ")
MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}
SAMPLE_ROWS = 1000
# Longer marks first: UTF-32's begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NUMBER = {
    ".": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?"),
}
DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*")
# A cell that was probably meant as a number.
SPOILED = re.compile(r"\d|^#|^[+-]?inf(inity)?$|^\W+$", re.IGNORECASE)
TIDY = str.maketrans(
    {
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u2212": "-",
        "\u2019": "'",
        "\ufeff": None,
        "\u200b": None,
        "\x1a": None,
    }
)

# A row with its line number.
Row = tuple[int, list[str]]


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and b"\0" in data:  # UTF-16 with no mark has a zero beside each digit
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"it cannot be read as {encoding} ({error}). Pass another encoding."
            ) from None
        from charset_normalizer import from_bytes

        pages = [
            f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
        ]
        matches = from_bytes(data, cp_isolation=pages, threshold=1.0)
        if (best := matches.best()) is None:
            raise ValueError(
                "its encoding is unknown. Pass encoding=, or save it as UTF-8."
            ) from None
        # A few accents fit many pages equally well, and the western one is then the likeliest.
        best = next(
            (
                m
                for m in matches
                if "cp1252" in m.could_be_from_charset
                and m.chaos <= best.chaos
                and m.coherence >= best.coherence - 0.2
            ),
            best,
        )
        warnings.warn(
            f"The file is not UTF-8 and was read as {best.encoding}. Numbers are not affected. If "
            "names look wrong, pass encoding=.",
            stacklevel=4,
        )
        text = str(best)
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is neither a text table nor an xlsx workbook. Save it as CSV or xlsx.")
    return text.translate(TIDY)


def _split(text: str, separator: str, limit: int | None = None) -> list[Row]:
    """The rows that are not empty, with their cells stripped."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    rows: list[Row] = []
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((reader.line_num, cells))
        if len(rows) == limit:
            break
    return rows


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def _has_values(cells: list[str]) -> bool:
    return any(_is_number(cell) or DATE.fullmatch(cell) for cell in cells)


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, the larger on a tie, and the share of rows that have it."""
    widths = Counter(len(cells) for _, cells in rows if _has_values(cells)) or Counter(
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
        values = [line for line in whole if _is_number(line)]
        if width == 1 or share < 0.6:
            continue
        first = next((i for i, (_, cells) in enumerate(rows) if _has_values(cells)), 0)
        names = rows[first - 1][1] if first else []
        if separator == "," and len(names) != width:
            spaced = _split(text, " ", SAMPLE_ROWS)
            numeric = sum(len(cells) > 1 and all(map(_is_number, cells)) for _, cells in spaced)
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
    text = _decode(data, encoding)
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        separator, text = separator or declared[1], "\n" + text[declared.end() :].removeprefix("\n")
    separator = separator or _find_separator(text, decimal)
    return _split(text, separator), separator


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
            cells = (
                ["" if x is None else str(x).translate(TIDY).strip() for x in row]
                for row in sheets[name].iter_rows(values_only=True)
            )
            if rows := [(number, row) for number, row in enumerate(cells, 1) if any(row)]:
                tables[name] = rows
    if len(tables) > 1:
        raise ValueError(f"the sheets {list(tables)} all hold data. Choose one with sheet=.")
    return next(iter(tables.values()), [])


def _header_and_body(rows: list[Row], header: bool | None) -> tuple[list[str] | None, list[Row]]:
    """Lines of text above the header are a title. A line with a value in it is never skipped."""
    width, _ = _usual_width(rows[:SAMPLE_ROWS])
    full = max(sum(map(bool, cells)) for _, cells in rows[:SAMPLE_ROWS] if len(cells) == width)

    def is_title(cells: list[str]) -> bool:
        words = sum(bool(cell) and not _has_values([cell]) for cell in cells)
        return words > 0 and (len(cells) != width or (full > 1 and sum(map(bool, cells)) == 1))

    first = next(
        (i for i, (_, cells) in enumerate(rows) if _has_values(cells) and not is_title(cells)), None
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
        return rows[index][1], rows[index + 1 :]
    names, rest = rows[first][1], [cells for _, cells in rows[first + 1 : first + 50]]
    text_over_numbers = any(
        name.lower() not in MISSING
        and not _has_values([name])
        and rest
        and all(j < len(cells) and _is_number(cells[j]) for cells in rest)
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


def _decimal_mark(columns: list[list[str]], separator: str) -> str:
    """The mark that the file's own numbers settle."""
    votes, doubtful = {}, None
    for cell in {cell for column in columns for cell in column if "," in cell or "." in cell}:
        fits = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] = cell
        elif fits and ("," in cell or separator == ";"):
            doubtful = cell
    if len(votes) == 2 or (doubtful and not votes):
        shown = " and ".join(f'"{cell}"' for cell in votes.values() or [doubtful])
        raise ValueError(
            f'its decimal mark is unclear, with values such as {shown}. Pass decimal="." or '
            'decimal=",".'
        )
    return next(iter(votes), ".")


def _convert(column: list[str], decimal: str) -> Any:
    """Numbers if every cell is one or is missing, and otherwise the text as it stands."""
    import pandas as pd

    marks = str.maketrans(
        {"," if decimal == "." else ".": None, "'": None, " ": None, decimal: "."}
    )
    cells = [None if cell.lower() in MISSING else cell for cell in column]
    if all(cell is None or NUMBER[decimal].fullmatch(cell) for cell in cells):
        plain = [cell and cell.translate(marks) for cell in cells]
        whole = all(
            cell is not None and len(cell) < 19 and cell.lstrip("+-").isdigit() for cell in plain
        )
        return pd.array(
            [int(cell or 0) if whole else float(cell or "nan") for cell in plain],
            dtype="int64" if whole else float,
        )
    if all(cell and cell.lower() in ("true", "false") for cell in cells):
        return [str(cell).lower() == "true" for cell in cells]
    return cells


def _table(
    rows: list[Row], header: bool | None, decimal: str | None, separator: str
) -> "pd.DataFrame":
    import pandas as pd

    names, body = _header_and_body(rows, header) if rows else (None, [])
    if not body:
        raise ValueError("it holds no rows of data.")
    width = len(names) if names else _usual_width(body)[0]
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
    decimal = decimal or _decimal_mark(columns, separator)
    table = pd.DataFrame(
        {label: _convert(columns[j], decimal) for label, j in zip(labels, used, strict=True)}
    )
    table.attrs.update(lines=tuple(number for number, _ in body), decimal=decimal)
    return table


def read_table(
    path: str | os.PathLike,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> "pd.DataFrame":
    """Read a text table or an xlsx workbook into a DataFrame.

    The separator, the decimal mark, the encoding and the header are detected, and where the file
    is ambiguous the error names the option that settles it. Only empty rows and a title above the
    header are skipped. A column that is not wholly numbers stays text, and columns with no name
    become ``column_1``, ``column_2`` and so on. ``attrs["lines"]`` holds each row's line in the
    file. A file over `max_bytes` (200 MiB) is refused before it is read.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "fans.csv")
    ...     _ = file.write_text("My fans\\n\\nhours;failed\\n450,5;1\\n460;0\\n", "utf-16")
    ...     nl.read_table(file).to_dict("list")
    {'hours': [450.5, 460.0], 'failed': [1, 0]}
    """
    path = Path(path).expanduser()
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
        if zipfile.is_zipfile(path):
            return _table(_workbook_rows(path, sheet, max_bytes), header, decimal, "")
        rows, separator = _text_rows(path.read_bytes(), encoding, separator, decimal)
        return _table(rows, header, decimal, separator)
    except (KeyError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"Cannot read {path}: it is not an xlsx workbook ({error}). Save it as CSV or xlsx."
        ) from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
