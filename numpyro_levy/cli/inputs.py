"""From the user's file to checked columns. An error names the line of the file."""

import argparse
from typing import Any

import numpy as np

from numpyro_levy._names import composed
from numpyro_levy.cli.options import KINDS, READER_OPTIONS
from numpyro_levy.files.reader import Sheet, read_sheet
from numpyro_levy.preprocess.missing import refuse_codes
from numpyro_levy.preprocess.times import read_times, refuse_cell

MAX_BYTES = 50 * 2**20


def open_sheet(args: argparse.Namespace, keeps_empty_rows: bool = False) -> Sheet:
    options = {name: getattr(args, name) for name in (*READER_OPTIONS, "header")}
    sheet = read_sheet(args.file, max_bytes=MAX_BYTES, missing=args.missing or (), **options)
    sheet.table.attrs["codes_are_stated"] = args.missing is not None
    return sheet if keeps_empty_rows else sheet.without_empty_rows()


def with_names(sheet: Sheet, *names: str | None) -> Any:
    """The table, in which these columns hold ids."""
    return sheet.table.assign(**{name: sheet.names(name) for name in names if name})


def with_id(args: argparse.Namespace, sheet: Sheet, table: Any) -> tuple[Any, str | None]:
    """The table with the column that names its rows, and that column's name."""
    if not args.id:
        return table, None
    name = find_column(sheet.table, args.id)
    return table.assign(**{name: sheet.names(name)}), name


def read_file(args: argparse.Namespace, bundled: Any = None) -> Any:
    import pandas as pd

    return open_sheet(args).table if args.file else pd.DataFrame(bundled).rename(columns=str)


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
        raise ValueError(
            f"{count or 'some'} different column(s) are needed, not {', '.join(names)}. Choose "
            "with --columns."
        )
    return table[names]


def read_kinds(args: argparse.Namespace, table: Any) -> dict[str, Any]:
    if args.levels and not args.ordinal:
        raise ValueError("--levels orders the columns of --ordinal: name those too.")
    return {
        find_column(table, name): args.levels if args.levels and kind == "ordinal" else kind
        for flag, kind in KINDS.items()
        for name in getattr(args, flag)
    }


def read_columns(args: argparse.Namespace, bundled: Any, count: int | None) -> Any:
    """The chosen columns of the user's file, or of the bundled table."""
    return choose_columns(read_file(args, bundled), args.columns, count)


def numbers(table: Any) -> np.ndarray:
    """A column, or a table, in which every cell must be a finite number."""
    import pandas as pd

    if table.ndim == 2:
        return np.column_stack([numbers(table[name]) for name in table])
    cells = table.replace(",", ".", regex=True) if table.attrs.get("decimal") == "," else table
    if table.dtype.kind == "M":
        raise refuse_cell(table, 0, "is a date, and not a number")
    cells = cells / pd.Timedelta(days=1) if cells.dtype.kind == "m" else cells
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise refuse_cell(table, int(np.argmin(np.isfinite(values))), "is not a finite number")
    if not table.attrs.get("codes_are_stated"):
        refuse_codes(table.name, values)
    return values


def event_times(column: Any, date_format: str | None) -> np.ndarray:
    """Numbers as they are, and dates as years."""
    import pandas as pd

    try:
        times = read_times(column, date_format)
    except ValueError as error:
        raise ValueError(str(error).replace("date_format=", "--date-format")) from None
    if times.dtype.kind != "M":
        return numbers(times)
    elapsed = pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")
    return 1970 + (elapsed / pd.Timedelta(days=365.2425)).to_numpy()


def spread(values: np.ndarray) -> float:
    if not np.ptp(values, axis=0).all():
        raise ValueError("a column's values are all equal, so no prior can be scaled to them.")
    return float(np.std(values))
