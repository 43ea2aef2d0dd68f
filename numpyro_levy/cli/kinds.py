"""The flags that set the kinds of a table's columns."""

import argparse
from typing import Any

from numpyro_levy.cli.inputs import find_column

KINDS = {
    "numbers": "number",
    "positive": "positive",
    "counts": "count",
    "proportions": "proportion",
    "categories": "category",
    "ordinal": "ordinal",
    "ignore": "ignore",
}
ADVICE = f"Here, types are set with {', '.join(f'--{flag}' for flag in KINDS)}."


def add_kinds(options: argparse.ArgumentParser) -> None:
    for flag, kind in KINDS.items():
        options.add_argument(
            f"--{flag}",
            nargs="+",
            default=[],
            metavar="NAME",
            help=f"columns of type {kind}, if it is not the inferred one",
        )
    options.set_defaults(needs_float64=False)  # The fit standardises its columns in float64 itself.


def read_kinds(args: argparse.Namespace, table: Any) -> dict[str, str]:
    return {
        find_column(table, name): kind
        for flag, kind in KINDS.items()
        for name in getattr(args, flag)
    }
