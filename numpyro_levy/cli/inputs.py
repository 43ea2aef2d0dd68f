"""From the user's file to checked columns. An error names the line of the file."""

import argparse
import warnings
from typing import Any

import numpy as np

from numpyro_levy.cli.options import KINDS, READER_OPTIONS
from numpyro_levy.datasets.cells import sentinel_warning
from numpyro_levy.datasets.reader import Sheet, read_sheet

MAX_BYTES = 50 * 2**20
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
DATE_FORMATS = [
    f"{order.replace('/', mark)}{time}"
    for order in ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d")
    for mark in "/.-"
    for time in CLOCKS
] + [
    f"{date.replace('%b', month)}{time}"
    for date in ("%d %b %Y", "%b %d, %Y", "%b %d %Y", "%d-%b-%Y", "%d-%b-%y")
    for month in ("%b", "%B")
    for time in CLOCKS
]


def open_sheet(args: argparse.Namespace) -> Sheet:
    options = {name: getattr(args, name) for name in (*READER_OPTIONS, "missing")}
    return read_sheet(args.file, max_bytes=MAX_BYTES, **options)


def read_file(args: argparse.Namespace, bundled: Any = None) -> Any:
    import pandas as pd

    return open_sheet(args).table if args.file else pd.DataFrame(bundled).rename(columns=str)


def find_column(table: Any, wanted: str) -> str:
    """The column's name as the table spells it."""
    folded = [name for name in table if name.casefold() == wanted.strip().casefold()]
    if wanted not in table and len(folded) != 1:
        raise ValueError(
            f'there is no single column "{wanted}". The columns are: {", ".join(table.columns)}.'
        )
    return wanted if wanted in table else folded[0]


def choose_columns(table: Any, wanted: list[str] | None, count: int | None) -> Any:
    """The wanted columns, or all. A count of None allows any number."""
    names = [find_column(table, name) for name in wanted or table.columns]
    if count not in (None, len(names)) or len(set(names)) < len(names):
        raise ValueError(
            f"{count or 'some'} different column(s) are needed, not {', '.join(names)}. Choose "
            "with --columns."
        )
    return table[names]


def read_kinds(args: argparse.Namespace, table: Any) -> dict[str, str]:
    return {
        find_column(table, name): kind
        for flag, kind in KINDS.items()
        for name in getattr(args, flag)
    }


def read_columns(args: argparse.Namespace, bundled: Any, count: int | None) -> Any:
    """The chosen columns of the user's file, or of the bundled table."""
    return choose_columns(read_file(args, bundled), args.columns, count)


def _refuse_cell(column: Any, row: int, problem: str) -> ValueError:
    line, cell = column.attrs.get("lines", range(2, len(column) + 2))[row], column.iloc[row]
    shown = "an empty cell" if column.isna().iloc[row] else f'"{cell}"'
    return ValueError(
        f'line {line}, column "{column.name}": {shown} {problem}. Correct or remove that row.'
    )


def numbers(table: Any) -> np.ndarray:
    """A column, or a table, in which every cell must be a finite number."""
    import pandas as pd

    if table.ndim == 2:
        return np.column_stack([numbers(table[name]) for name in table])
    cells = table.replace(",", ".", regex=True) if table.attrs.get("decimal") == "," else table
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise _refuse_cell(table, int(np.argmin(np.isfinite(values))), "is not a finite number")
    if advice := sentinel_warning(table.name, values):
        warnings.warn(advice, stacklevel=1)
    return values


def event_times(column: Any, date_format: str | None) -> np.ndarray:
    """Numbers as they are, and dates as years."""
    import pandas as pd

    if date_format is None and (
        column.dtype.kind in "iuf"
        or pd.to_numeric(column.str.replace(",", "."), errors="coerce").notna().mean() > 0.5
    ):
        return numbers(column)
    formats = [date_format] if date_format else ["ISO8601", *DATE_FORMATS]
    readings = {
        name: pd.to_datetime(column.astype(str), format=name, errors="coerce", utc=True)
        for name in formats
    }
    best = max(formats, key=lambda name: readings[name].notna().sum())
    dates = readings[best]
    if dates.isna().any():
        raise _refuse_cell(
            column, int(dates.isna().argmax()), "is not a date like the others (see --date-format)"
        )
    for name, other in readings.items():
        if other.notna().all() and (other != dates).any():
            raise ValueError(
                f'column "{column.name}": the dates fit both {best} and {name}. Choose with '
                "--date-format."
            )
    return 1970 + ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=365.2425)).to_numpy()


def spread(values: np.ndarray) -> float:
    if not np.ptp(values, axis=0).all():
        raise ValueError("a column's values are all equal, so no prior can be scaled to them.")
    return float(np.std(values))
