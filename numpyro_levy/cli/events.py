"""The rate of events over time, with a check of the fit."""

import argparse

import numpy as np
import pandas as pd

from numpyro_levy.cli.inputs import choose_columns, event_times, open_sheet
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.field.fit import fit_field
from numpyro_levy.preprocess.missing import complete_rows


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "events.png", "the event times, as numbers or dates")
    options.add_argument(
        "--window",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help="in years for dates (default: the times' range)",
    )
    options.add_argument("--date-format", help="such as %%d/%%m/%%Y, if the dates leave it unclear")


def main(args: argparse.Namespace) -> None:
    table = choose_columns(open_sheet(args).table, args.columns, 1)
    column = table[complete_rows(table, table.columns)].iloc[:, 0]
    times = pd.Series(np.sort(event_times(column, args.date_format)), name=column.name)
    show(args, fit_field(times, args.window, missing=args.missing, **settings(args)))
