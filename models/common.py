"""The command line that the scripts share: a user's file in, a plot and the draws out."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC

import numpyro_levy as nl

MAX_BYTES = 50 * 2**20
DATE_FORMATS = [
    f"{order.replace('/', mark)}{time}"
    for order in ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d")
    for mark in "/.-"
    for time in ("", " %H:%M", " %H:%M:%S")
]


def parser(
    description: str, plot: str, draws: int, columns: str | None = None
) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "file",
        nargs="?",
        help="a text table or xlsx file of at most 50 MiB (default: the bundled data)",
    )
    options.add_argument(
        "--columns",
        "--column",
        nargs="+",
        metavar="NAME",
        help=f"{columns or 'the columns to use'}, in any letter case",
    )
    options.add_argument(
        "--draws", type=int, default=draws, help="draws in each chain (default: %(default)s)"
    )
    options.add_argument("--seed", type=int, default=0)
    options.add_argument(
        "--plot", type=Path, default=plot, help="where to save the plot (default: %(default)s)"
    )
    options.add_argument(
        "--save", type=Path, metavar="FILE.nc", help="save the draws, for arviz.from_netcdf"
    )
    for name in ("separator", "decimal", "encoding", "sheet"):
        options.add_argument(f"--{name}", help="if the file leaves it unclear")
    return options


def run(main: Callable[[argparse.Namespace], None], options: argparse.ArgumentParser) -> None:
    """Run a script so that bad input ends it with one line."""
    args = options.parse_args()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        for path in filter(None, (args.plot, args.save)):
            if not path.parent.is_dir() or path.is_dir():
                raise ValueError(
                    f"{path} cannot be written: give a file name in a folder that exists."
                )
            if args.file and path.resolve() == Path(args.file).resolve():
                raise ValueError(f"{path} is the data file: give another name for the output.")
        if args.draws < 10:
            raise ValueError(f"--draws {args.draws} is too few: ask for at least 10.")
        if args.file:  # a user's numbers may have any offset
            numpyro.enable_x64()
        main(args)
    except (ValueError, OSError) as error:
        message = " ".join(str(error).split())
        for name in ("separator", "decimal", "encoding", "sheet"):
            message = message.replace(f"{name}=", f"--{name} ")
        sys.exit(f"error: {message}")
    except KeyboardInterrupt:
        sys.exit(130)


def read_columns(args: argparse.Namespace, bundled: Any, count: int | None) -> Any:
    """The chosen columns of the user's file or of the bundled table. None allows any number."""
    import pandas as pd

    table = pd.DataFrame(bundled).rename(columns=str)
    if args.file:
        options = {
            name: getattr(args, name) for name in ("separator", "decimal", "encoding", "sheet")
        }
        table = nl.read_table(args.file, max_bytes=MAX_BYTES, **options)
    names = []
    for wanted in args.columns or table.columns:
        matches = (
            [wanted]
            if wanted in table
            else [name for name in table if name.casefold() == wanted.strip().casefold()]
        )
        if len(matches) != 1:
            raise ValueError(
                f'there is no single column "{wanted}". The columns are: {", ".join(table.columns)}.'
            )
        names += matches
    if count not in (None, len(names)) or len(set(names)) < len(names):
        raise ValueError(
            f"{count or 'some'} different column(s) are needed, not {', '.join(names)}. Choose "
            "with --columns."
        )
    return table[names]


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


def sample(kernel: Any, args: argparse.Namespace, *data: Any, warmup: int = 500) -> MCMC:
    mcmc = MCMC(
        kernel,
        num_warmup=min(warmup, 2 * args.draws),
        num_samples=args.draws,
        num_chains=2,
        chain_method="sequential",
    )
    mcmc.run(jax.random.key(args.seed), *data)
    return mcmc


def some_draws(mcmc: MCMC, count: int) -> dict[str, Any]:
    return {
        name: np.asarray(value)[:: -(-len(value) // count)]
        for name, value in mcmc.get_samples().items()
    }


@contextlib.contextmanager
def _whole_or_nothing(path: Path) -> Iterator[str]:
    partial = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix or '.png'}")
    try:
        yield str(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    print(f"Saved {path}")


def finish(args: argparse.Namespace, figure: Any, draws: Any) -> None:
    """Save the plot, and if asked the draws of an MCMC run or of `fit_mixture`."""
    if args.save:
        import arviz

        data = (
            arviz.from_numpyro(draws, log_likelihood=False)
            if isinstance(draws, MCMC)
            else draws.to_arviz()
        )
        with _whole_or_nothing(args.save) as path:
            data.to_netcdf(path, engine="h5netcdf")
    with _whole_or_nothing(args.plot) as path:
        figure.savefig(path, dpi=130)
