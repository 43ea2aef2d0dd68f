"""What the cells of a table mean: numbers as people write them, gaps and dates."""

import re
from typing import Any

MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}
NUMBER = {
    ".": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?"),
}
DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*")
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


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def has_values(cells: list[str]) -> bool:
    return any(is_number(cell) or DATE.fullmatch(cell) for cell in cells)


def tidy_cell(cell: str) -> str:
    """A stripped cell. A number in full-width or Arabic characters gets their ASCII forms."""
    cell = cell.strip()
    return cell if cell.isascii() or not is_number(narrow := cell.translate(NARROW)) else narrow


def decimal_mark(columns: list[list[str]], separator: str) -> str:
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


def convert(column: list[str], decimal: str) -> Any:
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
