"""A command line for a script of one's own."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro
import pandas as pd

from numpyro_levy.cli.inputs import choose_columns, event_times, numbers, open_sheet
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import save, save_plot
from numpyro_levy.cli.running import execute
from numpyro_levy.fits.fit import Fit
from numpyro_levy.preprocess.kinds import time_kind
from numpyro_levy.preprocess.missing import refuse_codes


class Script(argparse.ArgumentParser):
    """The command's flags and guards, for a script that fits one model, as those in ``models/`` do.

    It takes an optional file, ``--columns``, ``--plot``, ``--save`` and the settings of every fit. The
    parsed flags are ``args``, with any that `add_argument` added.

    :param plot: the plot's default name.
    :param columns: what the file's columns must be, for ``--help``.

    >>> def main(script):
    ...     print(script.numbers(script.table({"y": [1, 2]})).sum(), script.settings(num_chains=2)["seed"])
    >>> nl.Script("Adds numbers.", "sum.png", "the numbers").run(main, ["--seed", "7"])
    3.0 7
    """

    def __init__(self, description: str, plot: str, columns: str) -> None:
        super().__init__(description=description)
        self.add_argument(
            "file", nargs="?", help="a table of at most 50 MiB (default: the bundled data)"
        )
        add_shared(self, plot, columns)

    def run(self, main: Callable[["Script"], None], arguments: list[str] | None = None) -> None:
        """Call ``main(self)``. Bad input ends it with one line. With a file it computes in float64."""
        self.args = self.parse_args(arguments)
        if self.args.file:  # Its numbers may have any offset.
            numpyro.enable_x64()
        execute(lambda _: main(self), self.args)

    def table(self, bundled: Any, num_columns: int | None = None) -> pd.DataFrame:
        """The chosen columns of the user's file, or else of the `bundled` table."""
        table = (
            open_sheet(self.args).table
            if self.args.file
            else pd.DataFrame(bundled).rename(columns=str)
        )
        return choose_columns(table, self.args.columns, num_columns)

    def numbers(self, table: Any) -> np.ndarray:
        """A column or a table as finite numbers. Dates become years. An error names the line."""
        if table.ndim == 2:
            return np.column_stack([self.numbers(column) for _, column in table.items()])
        is_date = time_kind(table) == "date" or getattr(self.args, "date_format", None)
        values = (
            event_times(table, getattr(self.args, "date_format", None))
            if is_date
            else numbers(table)
        )
        if self.args.file and self.args.missing is None:
            refuse_codes(table.name, values)
        return values

    def settings(self, **defaults: Any) -> dict[str, Any]:
        """The keywords for any fit: the flags that were given, and else these `defaults`."""
        return defaults | {name: x for name, x in settings(self.args).items() if x is not None}

    def save(self, fit: Fit, ax: Any) -> None:
        """Write the fit if ``--save`` asks for it, and the figure of these axes."""
        save(self.args, fit)
        save_plot(self.args, ax.figure)
