"""Bayesian nonparametric fits of a table: each gives a summary, a plot and saved results."""

import argparse
import atexit
import gc
import os
import shlex
import sys
from pathlib import Path

from numpyro_levy._cache import SWITCH
from numpyro_levy.cli import (
    apply,
    areas,
    events,
    factors,
    field,
    graph,
    mixture,
    regimes,
    species,
    survival,
    topics,
)
from numpyro_levy.cli.running import execute

SUBCOMMANDS = {
    "mixture": mixture,
    "survival": survival,
    "events": events,
    "field": field,
    "species": species,
    "regimes": regimes,
    "topics": topics,
    "graph": graph,
    "factors": factors,
    "areas": areas,
    "apply": apply,
}


def _spare_the_collector() -> None:
    """Python would search all imported objects for garbage, many times and once more at the end."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _without_folders(word: str) -> str:
    """A report is passed on, and should not show where its author keeps things."""
    flag, mark, value = word.partition("=") if word.startswith("--") else ("", "", word)
    path = Path(value)
    return flag + mark + (path.name if path.is_absolute() or value.startswith("~") else value)


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):  # A Windows code page cannot show every script.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    options = argparse.ArgumentParser("numpyro-levy", description=__doc__)
    choices = options.add_subparsers(required=True, metavar="SUBCOMMAND")
    for name, module in SUBCOMMANDS.items():
        own = choices.add_parser(name, help=module.__doc__, description=module.__doc__)
        if module is apply:
            own.add_argument("fit", help="what --save wrote")
        else:
            own.add_argument(
                "--report", type=Path, metavar="PAGE.html", help="write a page that stands alone"
            )
        own.add_argument(
            "file",
            help="a table of at most 50 MiB, in any format of read_table",
        )
        module.add_options(own)
        own.add_argument(
            "--no-cache",
            action="store_true",
            help="do not keep compiled programs in the user's cache folder",
        )
        own.set_defaults(main=module.main)
    args = options.parse_args(arguments)
    words = sys.argv[1:] if arguments is None else arguments
    args.line = shlex.join(["numpyro-levy", *map(_without_folders, words)])
    _spare_the_collector()
    os.environ.setdefault("MPLBACKEND", "Agg")  # Plots go to files, and no window opens.
    if args.no_cache:
        os.environ[SWITCH] = "0"
    execute(args.main, args)


if __name__ == "__main__":
    main()
