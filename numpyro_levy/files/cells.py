"""What the cells of a table mean: numbers as people write them, gaps and dates."""

import datetime
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import option

MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}
NUMBER = {
    ".": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?"),
}
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}[- ]{MONTH}[- ,]+\d{{2,4}}|"
    rf"{MONTH} \d{{1,2}},? \d{{4}})"
    r"(\b|T).*",
    re.IGNORECASE,
)
# What may follow a date within the same cell.
CLOCK = re.compile(r"\D*\d+\D+\d+(\D\d+)?([ T]\d\d?:\d\d(:[\d.]+)?( ?[AP]M)?)?", re.IGNORECASE)
# A number with a currency's sign, or a percentage.
AFFIXED = re.compile(r"([+-]?) ?([$€£¥₹]?) ?(.*?) ?([$€£¥₹%]?)")
IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|index|key|no|nr|row)($|[\W_])|^unnamed)|[a-z]I[dD]$"
)
# Whole numbers that a float would change: 007, and one of over 15 digits.
PADDED, LONG = re.compile(r"\n0\d\d+\n"), re.compile(r"\n[+-]?\d{16,}\n")
MARKS = re.compile("[,.\uff0c\uff0e\u066b]")
INFINITY = re.compile(r"(?i)[+-]?inf(inity)?")
INVISIBLE = "\ufeff\u200b"
# A cell that was probably meant as a number.
SPOILED = re.compile(r"\d|^#|^[+-]?inf(inity)?$|^\W+$", re.IGNORECASE)
# A value that a spreadsheet or an instrument failed to give, which is no unit.
FAILED = re.compile(r"#.*[!?A]|[+-]?inf(inity)?|[<>]\s*\d.*|\?+", re.IGNORECASE)
TIDY = str.maketrans(
    {
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u2212": "-",
        "\u2019": "'",
        "\ufeff": None,
        "\u200b": None,
    }
)
NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u066b\u066c\u3000", "., "
)


class Typed(str):
    """A workbook's cell as text, which remembers its value and its format."""

    original: tuple[Any, str]

    @classmethod
    def of(cls, value: Any, form: str) -> "Typed":
        cell = cls(value)
        cell.original = (value, form)
        return cell


def _without_affix(cells: list[str | None]) -> list[str | None]:
    """Money and percentages as bare numbers, if the column has one sign."""
    if not any(cell and (cell[-1] in "$€£¥₹%" or set(cell[:2]) & set("$€£¥₹")) for cell in cells):
        return cells
    parts = [AFFIXED.fullmatch(cell) if cell else None for cell in cells]
    if len({part[2] + part[4] for part in parts if part} - {""}) != 1:
        return cells
    bare = [part and part[1] + part[3] for part in parts]
    return bare if all(cell is None or is_number(cell) for cell in bare) else cells


def stripped(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().strip(INVISIBLE).strip()


def _narrow(cell: str) -> str:
    """With the ASCII forms of full-width and Arabic marks, and of thin spaces."""
    return cell if cell.isascii() else cell.translate(TIDY).translate(NARROW)


def is_number(cell: str) -> bool:
    cell = _narrow(cell)
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def is_value(cell: str) -> bool:
    """A number or a date, and so no column's name."""
    return is_number(cell.strip("$€£¥₹% ")) or bool(len(cell) < 40 and DATE.fullmatch(cell))


def _bare(text: str, decimal: str) -> str:
    thousands = "," if decimal == "." else "."
    return text.translate(str.maketrans({thousands: None, "'": None, " ": None, decimal: "."}))


def rough_number(cell: str) -> float | None:
    """Before the file's decimal mark is known."""
    cell = _narrow(cell).strip("$€£¥₹% ")
    marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
    return float(_bare(cell, marks[0])) if marks else None


def _value(cell: str) -> Any:
    return cell.original[0] if isinstance(cell, Typed) else cell


def decimal_mark(columns: Sequence[Sequence[str]], separator: str) -> str:
    """The mark that the file's columns of numbers settle."""
    votes: dict[str, str] = {}
    doubtful = None
    for column in columns:
        filled = [x for x in map(stripped, column[:200]) if x.lower() not in MISSING]
        if not MARKS.search("".join(column)) or sum(map(is_value, filled)) < 0.6 * len(filled):
            continue
        for row, cell in enumerate(column):
            if row >= 200 and votes:
                break
            cell = _narrow(cell).strip("$€£¥₹% ")
            fits = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] = cell
            elif fits and ("," in cell or ("." in cell and separator == ";")):
                doubtful = cell
    if len(votes) == 2 and separator == ",":
        return "."
    if len(votes) == 2 or (doubtful and not votes):
        shown = " and ".join(f'"{cell}"' for cell in votes.values() or [doubtful])
        raise ValueError(
            f"its decimal mark is unclear, with values such as {shown}. Pass {option('decimal', '.')} or "
            f"{option('decimal', ',')}."
        )
    return next(iter(votes), ".")


def _plain_numbers(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """A column of bare digits, signs and decimal marks, all at once. An empty cell is a gap."""
    text = "\n" + "\n".join(cells) + "\n"
    others = text.encode().translate(None, b"0123456789\n+-")
    if others.translate(None, f"eE{decimal}".encode()) or (not others and PADDED.search(text)):
        return None
    has_gaps = "\n\n" in text
    if decimal == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        if not (others or has_gaps):
            whole = np.fromiter(map(int, cells), np.int64, len(cells))
            return whole if whole.min() > -(10**18) and whole.max() < 10**18 else None
        cells = [cell or "nan" for cell in cells] if has_gaps else cells
        numbers = np.fromiter(map(float, cells), float, len(cells))
    except (ValueError, OverflowError):
        return None
    is_changed = np.isinf(numbers).any() or ((np.abs(numbers) > 2**53).any() and LONG.search(text))
    return None if is_changed else numbers


def _numbers(cells: list[str | None], decimal: str) -> np.ndarray | None:
    """Numbers as people write them."""
    bare = _without_affix([cell and _narrow(cell) for cell in cells])
    if not all(x is None or NUMBER[decimal].fullmatch(x) or INFINITY.fullmatch(x) for x in bare):
        return None
    plain = [_bare(cell or "", decimal) for cell in bare]
    if any(map(INFINITY.fullmatch, plain)):
        return np.array([cell or "nan" for cell in plain], float)
    if not "".join(plain).isascii():
        plain = [re.sub(r"\d", lambda digit: str(int(digit[0])), cell) for cell in plain]
    return _plain_numbers(plain, ".")


def _texts(column: Sequence[str], missing: Collection[str]) -> list[str | None]:
    cells = list(map(stripped, column))
    gaps = MISSING | {code.lower() for code in missing}
    # Among codes of two capitals, NA is Namibia or North America.
    codes = set(cells) - {"", "NA"}
    if len(codes) > 1 and all(re.fullmatch("[A-Z]{2}", x) for x in codes) and "NA" not in missing:
        gaps -= {"na"}
    # Among words, Na is sodium and Nan is a name.
    words = {"Na", "Nan"} & codes - set(missing)
    if words and any(x.lower() not in gaps and not is_value(x) for x in codes):
        return [None if x.lower() in gaps and x not in words else x for x in cells]
    return [None if cell.lower() in gaps else cell for cell in cells]


def typed_column(values: list[Any]) -> Any:
    """Values that have types of their own. None is a gap."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int} and None not in values and max(map(abs, values)) < 2**63:
        return np.array(values, np.int64)
    if kinds <= {int, float} and all(type(x) is not int or abs(x) <= 2**53 for x in values):
        return np.array(values, float)
    is_plain = len(kinds) == 1 and kinds <= {str, bool, datetime.datetime, datetime.timedelta}
    return pd.Series(values, dtype=None if is_plain else object)


def convert(column: Sequence[str], decimal: str, missing: Collection[str] = ()) -> Any:
    """Numbers if every cell is one or is missing, and otherwise the text as it stands."""
    numbers = _plain_numbers(column, decimal)
    if numbers is None:
        cells = _texts(column, missing)
        numbers = _plain_numbers([cell or "" for cell in cells], decimal)
        numbers = _numbers(cells, decimal) if numbers is None else numbers
    if numbers is not None:
        return _without_codes(numbers, missing)
    if all(cell and cell.lower() in ("true", "false") for cell in cells):
        return [str(cell).lower() == "true" for cell in cells]
    return cells


def _without_codes(numbers: np.ndarray, missing: Collection[str]) -> np.ndarray:
    codes = [x for x in map(rough_number, missing) if x is not None]
    is_code = np.isin(numbers, codes)
    return np.where(is_code, np.nan, numbers) if is_code.any() else numbers


def text_cells(column: Sequence[str]) -> list[str]:
    return [cell for cell in column if isinstance(_value(cell), str)]


def convert_typed(
    column: Sequence[str], mark: str, missing: Collection[str], is_declared: bool
) -> Any:
    """A workbook's column. Text is read as numbers among numbers, or if it is all like 0,5 or $3."""
    texts = _texts(column, missing)
    values = [
        text if text is None or isinstance(_value(cell), str) else _value(cell)
        for cell, text in zip(column, texts, strict=True)
    ]
    words = [value for value in values if isinstance(value, str)]
    is_meant = (
        is_declared
        or {int, float} & set(map(type, values))
        or re.search("[,$€£¥₹%]", "".join(words))
    )
    if words and is_meant and all(map(is_value, words)):
        numbers = _numbers(list(words), mark)
        if numbers is not None:
            found = dict(zip(words, numbers.tolist(), strict=True))
            values = [found[x] if isinstance(x, str) else x for x in values]
            words = []
    typed = texts if words else typed_column(values)
    return _without_codes(typed, missing) if isinstance(typed, np.ndarray) else typed


def table_of_objects(objects: list[dict[str, Any]]) -> pd.DataFrame:
    names = dict.fromkeys(name for own in objects for name in own)
    return pd.DataFrame({x: typed_column([own.get(x) for own in objects]) for x in names})
