"""What the cells of a table mean: numbers as people write them, gaps and dates."""

import re
from collections.abc import Collection
from typing import Any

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
# Numbers that stand for a gap in older data, if they lie far from the other values.
SENTINELS = (-99, -999, -9999, -99999, -99.9, -999.9, -999.99, -9999.9, 99, 999, 9999, 99999)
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
        "\x1a": None,
    }
)
NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u066b\u066c\u3000", "., "
)


class Cell(str):
    """A tidied cell, which remembers what the file held: its text, or its value and format."""

    original: Any

    @classmethod
    def of(cls, text: str, original: Any) -> str:
        if text == original:
            return text
        cell = cls(text)
        cell.original = original
        return cell


def sentinel_warning(name: Any, numbers: Any) -> str | None:
    """What to say if the column's least or greatest value looks like a code for a gap."""
    for code in {numbers.min(), numbers.max()} & set(SENTINELS):
        others = numbers[numbers != code]
        if len(others) >= 10 and abs(others - code).min() > max(others.max() - others.min(), 50):
            return (
                f'Column "{name}" has the value {code:g} in {len(numbers) - len(others)} row(s), far '
                f"from all the others. If it marks a gap, make it NaN, or read the file with "
                f"missing={code:g}."
            )
    return None


def _without_affix(cells: list[str | None]) -> list[str | None]:
    """Money and percentages as bare numbers, if the column has one sign."""
    if not any(cell and (cell[-1] in "$€£¥₹%" or set(cell[:2]) & set("$€£¥₹")) for cell in cells):
        return cells
    parts = [AFFIXED.fullmatch(cell) if cell else None for cell in cells]
    if len({part[2] + part[4] for part in parts if part} - {""}) != 1:
        return cells
    bare = [part and part[1] + part[3] for part in parts]
    return bare if all(cell is None or is_number(cell) for cell in bare) else cells


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def has_values(cells: list[str]) -> bool:
    return any(is_number(cell.strip("$€£¥₹% ")) or DATE.fullmatch(cell) for cell in cells)


def tidy_cell(cell: str) -> str:
    """A stripped cell. A number in full-width or Arabic characters gets their ASCII forms."""
    cell = (cell if cell.isascii() and "\x1a" not in cell else cell.translate(TIDY)).strip()
    return cell if cell.isascii() or not is_number(narrow := cell.translate(NARROW)) else narrow


def decimal_mark(columns: list[list[str]], separator: str) -> str:
    """The mark that the file's own numbers settle."""
    votes, doubtful = {}, None
    marked = {cell for column in columns for cell in column if "," in cell or "." in cell}
    for cell in (cell.strip("$€£¥₹% ") for cell in marked):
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


def convert(column: list[str], decimal: str, missing: Collection[str] = ()) -> Any:
    """Numbers if every cell is one or is missing, and otherwise the text as it stands."""
    import pandas as pd

    marks = str.maketrans(
        {"," if decimal == "." else ".": None, "'": None, " ": None, decimal: "."}
    )
    gaps = MISSING | {code.lower() for code in missing}
    # Among codes of two capitals, NA is Namibia or North America.
    codes = {cell for cell in column if cell not in ("", "NA")}
    if (
        len(codes) > 1
        and all(re.fullmatch("[A-Z]{2}", code) for code in codes)
        and "NA" not in missing
    ):
        gaps -= {"na"}
    cells = [None if cell.lower() in gaps else str(cell) for cell in column]
    bare = _without_affix(cells)
    # A float holds 15 digits, and a longer whole number is an identifier.
    is_long = any(cell and len(cell) > 18 and cell.isdigit() for cell in bare)
    if not is_long and all(cell is None or NUMBER[decimal].fullmatch(cell) for cell in bare):
        declared = {
            float(code) for code in missing if NUMBER["."].fullmatch(code) and "," not in code
        }
        plain = [cell and cell.translate(marks) for cell in bare]
        plain = [None if cell and declared and float(cell) in declared else cell for cell in plain]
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
