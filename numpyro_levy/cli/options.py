"""The flags that the command and the scripts share, and the way they end on bad input."""

import argparse
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpyro

from numpyro_levy._files import require_writable

READER_OPTIONS = ("separator", "decimal", "encoding", "sheet")
FLAG_ARGUMENTS = ("missing", "censored", "degrees", "species_in_rows", "multigraph", "directed")
TABLE_ENDINGS = {".csv", ".tsv", ".txt", ".xlsx"}
Main = Callable[[argparse.Namespace], None]


def parser(
    description: str, plot: str, draws: int, columns: str | None = None
) -> argparse.ArgumentParser:
    """A script's parser, whose file is optional."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "file",
        nargs="?",
        help="a text table or xlsx file of at most 50 MiB (default: the bundled data)",
    )
    return add_shared(options, plot, draws, columns)


def add_shared(
    options: argparse.ArgumentParser, plot: str, draws: int | None, columns: str | None
) -> argparse.ArgumentParser:
    options.add_argument(
        "--columns",
        "--column",
        nargs="+",
        metavar="NAME",
        help=f"{columns or 'the columns to use'}, in any letter case",
    )
    options.add_argument(
        "--draws",
        type=int,
        default=draws,
        help=f"draws in each chain (default: {draws or 'by the size of the table'})",
    )
    options.add_argument("--seed", type=int, default=0)
    options.add_argument(
        "--plot", type=Path, default=plot, help="where to save the plot (default: %(default)s)"
    )
    options.add_argument(
        "--save",
        type=Path,
        metavar="FILE.nc",
        help="save the fit, for load_fit and arviz.from_netcdf",
    )
    options.add_argument(
        "--missing", nargs="+", default=[], metavar="VALUE", help="further values that mark a gap"
    )
    for name in READER_OPTIONS:
        options.add_argument(f"--{name}", help="if the file leaves it unclear")
    return options


def add_output(options: argparse.ArgumentParser, what: str, ending: str) -> None:
    options.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help=f"{what}, as .csv or .xlsx (default: FILE_{ending}.csv in this folder)",
    )
    options.set_defaults(output_ending=ending)


def as_flags(message: str) -> str:
    """A message of the library, with its arguments spelled as the command's flags."""
    for name in (*READER_OPTIONS, *FLAG_ARGUMENTS):
        message = re.sub(rf"\b{name}=(True)?", f"--{name.replace('_', '-')} ", message)
    return re.sub(r" (?=\.(\s|$))", "", " ".join(message.split()))


def _check_formats(args: argparse.Namespace) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    pictures = {f".{name}" for name in FigureCanvasBase.get_supported_filetypes()} - {".pgf"}
    for name, endings in (("plot", pictures), ("output", TABLE_ENDINGS)):
        path = getattr(args, name, None)
        if path and path.suffix and path.suffix.lower() not in endings:
            raise ValueError(
                f"--{name} {path}: choose a name that ends in {', '.join(sorted(endings))}."
            )


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the fit, so that no work is lost to a wrong name."""
    if hasattr(args, "output_ending") and args.file and not args.output:
        args.output = Path(f"{Path(args.file).stem}_{args.output_ending}.csv")
    _check_formats(args)
    paths = [path for name in ("plot", "save", "output") if (path := getattr(args, name, None))]
    inputs = [Path(name).resolve() for name in (args.file, getattr(args, "region", None)) if name]
    for path in paths:
        require_writable(path)
        if path.resolve() in inputs:
            raise ValueError(f"{path} is the data file: give another name for the output.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(
            f"two outputs have the same name ({', '.join(map(str, paths))}): change one."
        )


def execute(main: Main, args: argparse.Namespace) -> None:
    """Run so that bad input ends with one line."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {as_flags(str(message))}\n"
    try:
        _check_outputs(args)
        if args.draws is not None and args.draws < 10:
            raise ValueError(f"--draws {args.draws} is too few: ask for at least 10.")
        if args.file and getattr(
            args, "needs_float64", True
        ):  # A user's numbers may have any offset.
            numpyro.enable_x64()
        main(args)
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {as_flags(str(error))}")
    except KeyboardInterrupt:
        sys.exit(130)


def run(main: Main, options: argparse.ArgumentParser) -> None:
    """Run a script. NumPyro compiles again for each chain, which a cache for this one run spares."""
    with tempfile.TemporaryDirectory() as folder:
        if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
            jax.config.update("jax_compilation_cache_dir", folder)
        execute(main, options.parse_args())
