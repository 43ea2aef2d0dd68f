"""The rate of events over time, with a check of the fit."""

import argparse
from typing import Any

import numpy as np

from numpyro_levy.cli.inputs import event_times, read_columns, spread
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.field.data import read_pattern
from numpyro_levy.fits.field.model import default_model
from numpyro_levy.fits.field.result import FieldFit
from numpyro_levy.fits.fit import fitted
from numpyro_levy.infer.runner import Settings

COLUMNS = "the event times, as numbers or dates"


def add_own_options(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument(
        "--window",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help="in years for dates (default: the times' range)",
    )
    options.add_argument("--date-format", help="such as %%d/%%m/%%Y, if the dates leave it unclear")
    options.set_defaults(needs_float64=False)  # The fit moves a far window to the origin.
    return options


def add_options(options: argparse.ArgumentParser) -> None:
    add_own_options(add_shared(options, "events.png", COLUMNS))


def main(args: argparse.Namespace, model: Any = default_model, bundled: Any = None) -> None:
    import pandas as pd

    column = read_columns(args, bundled, 1).iloc[:, 0]
    times = pd.Series(np.sort(event_times(column, args.date_format)), name=column.name)
    spread(times.to_numpy())
    pattern = read_pattern(times, args.window, None, None)._replace(model=model)
    show(args, fitted(FieldFit, pattern, Settings.among(settings(args))))
