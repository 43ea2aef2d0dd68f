"""The flags that the subcommands and the scripts share."""

import argparse
import shlex
from pathlib import Path
from typing import Any

READER_OPTIONS = ("separator", "decimal", "encoding", "sheet")
# The settings of every fit: each one's type and its help.
SETTINGS: dict[str, tuple[type, str]] = {
    "num_samples": (int, "draws in each chain"),
    "num_warmup": (int, "sweeps of warm-up in each chain"),
    "num_chains": (int, "chains, which run side by side"),
    "budget": (int, "sample until convergence, for up to this many times the first length"),
    "time_limit": (float, "seconds by the clock for the fit, compilation included"),
    "max_clusters": (
        int,
        "the largest number of clusters, regimes, topics, communities or patches",
    ),
}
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


def add_shared(
    options: argparse.ArgumentParser, plot: str, columns: str | None, has_room: bool = True
) -> argparse.ArgumentParser:
    options.add_argument(
        "--columns",
        nargs="+",
        metavar="NAME",
        help=f"{columns or 'the columns to use'}, in any letter case",
    )
    for name, (kind, about) in SETTINGS.items():
        if has_room or name != "max_clusters":
            default = options.get_default(name)
            about += f" (default: {default})" if default else ""
            options.add_argument(_flag(name), type=kind, default=default, metavar="N", help=about)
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


def add_degrees(options: argparse.ArgumentParser) -> None:
    about = "whether the coordinates are longitude and latitude (default: as the file or their names say)"
    options.add_argument("--degrees", action=argparse.BooleanOptionalAction, help=about)


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """As the keywords of any fit."""
    return {
        name: x for name, x in vars(args).items() if name in (*SETTINGS, "seed", "progress_bar")
    }


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_flag(args: argparse.Namespace, name: str, given: tuple) -> str | None:
    """An argument of the library, with its value if one is given, as this command spells it."""
    if name == "types" and hasattr(args, "categories"):
        flags = {kind: f"--{flag}" for flag, kind in KINDS.items()}
        if not given:
            return f"one of {', '.join(flags.values())}"
        return " ".join(shlex.join([flags[kind], str(column)]) for column, kind in given[0].items())
    if not hasattr(args, name):
        return None
    value = given[0] if given else True
    if isinstance(value, bool):
        return _flag(name if value else f"no_{name}")
    values = value if isinstance(value, list) else ["none" if value is None else value]
    return shlex.join([_flag(name), *map(str, values)])
