"""The flags that the command and the scripts share, and the way they end on bad input."""

import argparse
import itertools
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpyro

from numpyro_levy._files import require_writable

READER_OPTIONS = ("separator", "decimal", "encoding", "sheet")
# The settings of every fit: each one's further flags, its type and its help.
SETTINGS: dict[str, tuple[list[str], type, str]] = {
    "num_samples": (["--draws"], int, "draws in each chain"),
    "num_warmup": (["--warmup"], int, "sweeps of warm-up in each chain"),
    "num_chains": (["--chains"], int, "chains, which run side by side"),
    "budget": ([], int, "sample until convergence, for up to this many times the first length"),
    "time_limit": ([], float, "seconds by the clock for the fit, compilation included"),
    "max_clusters": ([], int, "room for clusters, regimes, topics, communities or patches"),
}
# The arguments that a message may name, and that are flags of the same name here.
FLAG_ARGUMENTS = (
    *READER_OPTIONS,
    *SETTINGS,
    *("missing", "censored", "degrees", "species_in_rows", "multigraph", "directed", "seed"),
    *(
        "strata",
        "frailty",
        "upper",
        "bipartite",
        "communities",
        "stop_words",
        "exposure",
        "entry",
        "sequences",
        "lags",
        "groups",
        "mass",
        "window",
        "effort",
        "header",
        "time",
        "date_format",
        "concentration",
    ),
)
KINDS = {
    "numbers": "number",
    "positive": "positive",
    "counts": "count",
    "proportions": "proportion",
    "angles": "angle",
    "categories": "category",
    "ordinal": "ordinal",
    "ignore": "ignore",
}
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
        help="a table of at most 50 MiB, in any format of read_table (default: the bundled data)",
    )
    options.set_defaults(num_samples=draws)
    return add_shared(options, plot, columns)


def add_shared(
    options: argparse.ArgumentParser, plot: str, columns: str | None, has_room: bool = True
) -> argparse.ArgumentParser:
    options.add_argument(
        "--columns",
        "--column",
        nargs="+",
        metavar="NAME",
        help=f"{columns or 'the columns to use'}, in any letter case",
    )
    for name, (others, kind, about) in SETTINGS.items():
        if has_room or name != "max_clusters":
            default = options.get_default(name)
            about += f" (default: {default})" if default else ""
            options.add_argument(
                _flag(name), *others, type=kind, default=default, metavar="N", help=about
            )
    options.add_argument(
        "--progress-bar",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="on standard error",
    )
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--plot", type=Path, help=f"where to save the plot (default: {plot})")
    options.set_defaults(usual_plot=plot)
    options.add_argument(
        "--save",
        type=Path,
        metavar="FILE.nc",
        help="save the fit, for load_fit and arviz.from_netcdf",
    )
    return add_reading(options)


def add_reading(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument(
        "--missing",
        nargs="*",
        metavar="VALUE",
        help="codes for a missing value. Alone, it says that there are none",
    )
    options.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row names the columns",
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


def add_kinds(options: argparse.ArgumentParser) -> None:
    for flag, kind in KINDS.items():
        about = f"columns of type {kind}, if it is not the inferred one"
        options.add_argument(f"--{flag}", nargs="+", default=[], metavar="NAME", help=about)
    options.add_argument(
        "--levels",
        nargs="+",
        metavar="LEVEL",
        help="those of the ordinal columns, from low to high",
    )


def add_id(options: argparse.ArgumentParser) -> None:
    options.add_argument("--id", metavar="NAME", help="the column that names the rows")


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """As the keywords of any fit."""
    return {
        name: x for name, x in vars(args).items() if name in (*SETTINGS, "seed", "progress_bar")
    }


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_flags(message: str, args: argparse.Namespace) -> str:
    """A message of the library, with its arguments spelled as this command's flags."""
    flags = {kind: f"--{flag}" for flag, kind in KINDS.items()}
    if hasattr(args, "categories"):
        message = re.sub(r'types=\{(".*"): "(\w+)"\}', lambda x: f"{flags[x[2]]} {x[1]}", message)
        message = message.replace("types=", f"one of {', '.join(flags.values())}")
    message = message.replace("header=False", "--no-header")
    message = message.replace("bipartite=False", "--no-bipartite")
    message = re.sub(r"missing=\[(.*?)\]", lambda x: f"--missing {x[1].replace(',', '')}", message)
    for name in filter(vars(args).__contains__, FLAG_ARGUMENTS):
        message = re.sub(rf"\b{name}(=True|=| = )", f"{_flag(name)} ", message)
    message = message.replace(
        "To go on, call resume() on the fit.", "A saved fit can go on in Python, with its resume()."
    )
    return re.sub(r" (?=[.,)](\s|$|\.))", "", " ".join(message.split()))


def _check_formats(args: argparse.Namespace) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    pictures = {f".{name}" for name in FigureCanvasBase.get_supported_filetypes()} - {".pgf"}
    for name, endings in (("plot", pictures), ("output", TABLE_ENDINGS)):
        path = getattr(args, name, None)
        if path and path.suffix and path.suffix.lower() not in endings:
            raise ValueError(
                f"--{name} {path}: choose a name that ends in {', '.join(sorted(endings))}."
            )


def _unused(name: str) -> Path:
    """Only a name that the user gave may replace a file."""
    usual = Path(name)
    numbered = (usual.with_stem(f"{usual.stem}_{number}") for number in itertools.count(2))
    return next(x for x in itertools.chain([usual], numbered) if not os.path.lexists(x))


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the fit, so that no work is lost to a wrong name."""
    if hasattr(args, "output_ending") and args.file and not args.output:
        args.output = _unused(f"{Path(args.file).stem}_{args.output_ending}.csv")
    if hasattr(args, "usual_plot") and not args.plot:
        args.plot = _unused(args.usual_plot)
    _check_formats(args)
    outputs = (getattr(args, name, None) for name in ("plot", "save", "output", "report"))
    paths = [path.expanduser() for path in outputs if path]
    given = (getattr(args, name, None) for name in ("file", "region", "fit", "covariates"))
    inputs = [Path(x).expanduser() for x in given if isinstance(x, str)]
    for path in paths:
        require_writable(path)
        if path.exists() and any(x.exists() and path.samefile(x) for x in inputs):
            raise ValueError(f"{path} is the data file: give another name for the output.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(
            f"two outputs have the same name ({', '.join(map(str, paths))}): change one."
        )


def execute(main: Main, args: argparse.Namespace) -> None:
    """Run so that bad input ends with one line."""
    args.notes = []

    def shown(message: Any, *_: Any, **__: Any) -> str:
        args.notes.append(str(message))  # for the report
        return f"warning: {as_flags(str(message), args)}\n"

    warnings.formatwarning = shown
    # A fit that is told to stop returns its draws so far, and they are saved.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _check_outputs(args)
        if getattr(args, "num_samples", None) is not None and args.num_samples < 10:
            raise ValueError(f"--draws {args.num_samples} is too few: ask for at least 10.")
        if args.file and getattr(args, "needs_float64", False):
            numpyro.enable_x64()
        main(args)
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {as_flags(str(error), args)}")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, before)


def run(main: Main, options: argparse.ArgumentParser) -> None:
    """Run a script. A user's numbers may have any offset, so unless it says otherwise they get float64."""
    if options.get_default("needs_float64") is None:
        options.set_defaults(needs_float64=True)
    execute(main, options.parse_args())
