"""From the user's file to checked columns. An error names the line of the file."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import counted
from numpyro_levy._names import composed
from numpyro_levy.cli.options import KINDS, READER_OPTIONS
from numpyro_levy.files.reader import Sheet, read_sheet
from numpyro_levy.preprocess.missing import complete_rows
from numpyro_levy.preprocess.times import LINE, read_times, refuse_cell

MAX_BYTES = 50 * 2**20


def open_sheet(args: argparse.Namespace, keeps_empty_rows: bool = False) -> Sheet:
    options = {name: getattr(args, name) for name in (*READER_OPTIONS, "header")}
    sheet = read_sheet(args.file, max_bytes=MAX_BYTES, missing=args.missing or (), **options)
    return sheet if keeps_empty_rows else sheet.without_empty_rows()


def with_names(sheet: Sheet, *names: str | None) -> Any:
    """The table, in which these columns hold ids."""
    return sheet.table.assign(**{name: sheet.names(name) for name in names if name})


def with_row_names(args: argparse.Namespace, sheet: Sheet, table: Any) -> Any:
    """The rows go by the user's column, or else by their lines in the file."""
    if not getattr(args, "id", None):
        return table.set_axis(
            pd.Index(np.array(sheet.table.attrs["lines"])[sheet.table.index], name=LINE)
        )
    name = find_column(sheet.table, args.id)
    table = table.drop(columns=name, errors="ignore") if table.ndim == 2 else table
    return table.set_axis(pd.Index(sheet.names(name)))


def find_column(table: Any, wanted: str) -> str:
    """The column's name as the table spells it."""
    folded = [
        name for name in table if composed(name.casefold()) == composed(wanted.strip().casefold())
    ]
    if wanted not in table and len(folded) != 1:
        raise ValueError(
            f'there is no single column "{wanted}". The columns are: {", ".join(table.columns)}.'
        )
    return wanted if wanted in table else folded[0]


def choose_columns(table: Any, wanted: list[str] | None, count: int | None) -> Any:
    """The wanted columns, or all. A count of None allows any number."""
    names = [find_column(table, name) for name in wanted or table.columns]
    if count not in (None, len(names)) or len(set(names)) < len(names):
        needed = counted(count, "column") if count else "different columns"
        raise ValueError(f"it needs {needed}, and not {', '.join(names)}. Choose with --columns.")
    return table[names]


def read_kinds(args: argparse.Namespace, table: Any) -> dict[str, Any]:
    if args.levels and not args.ordinal:
        raise ValueError("--levels orders the columns of --ordinal: name those too.")
    return {
        find_column(table, name): args.levels if args.levels and kind == "ordinal" else kind
        for flag, kind in KINDS.items()
        for name in getattr(args, flag)
    }


def numbers(table: Any) -> np.ndarray:
    """A column, or a table, in which every cell must be a finite number."""
    if table.ndim == 2:
        return np.column_stack([numbers(table[name]) for name in table])
    cells = table.replace(",", ".", regex=True) if table.attrs.get("decimal") == "," else table
    if table.dtype.kind == "M":
        raise refuse_cell(table, 0, "is a date, and not a number")
    cells = cells / pd.Timedelta(days=1) if cells.dtype.kind == "m" else cells
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise refuse_cell(table, int(np.argmin(np.isfinite(values))), "is not a finite number")
    return values


def complete_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """As numbers, without the rows that lack one."""
    table = table[complete_rows(table, table.columns)]
    return table.assign(**{name: numbers(table[name]) for name in table})


def event_times(column: Any, date_format: str | None) -> np.ndarray:
    """Numbers as they are, and dates as years."""
    times = read_times(column, date_format)
    if times.dtype.kind != "M":
        return numbers(times)
    elapsed = pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")
    return 1970 + (elapsed / pd.Timedelta(days=365.2425)).to_numpy()
