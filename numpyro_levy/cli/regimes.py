"""Regimes, their changes and a forecast for a table whose rows are steps in time."""

import argparse
import warnings

import numpy as np

from numpyro_levy.cli.inputs import choose_columns, event_times, find_column, open_sheet, read_kinds
from numpyro_levy.cli.options import add_kinds, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.regimes.fit import fit_regimes
from numpyro_levy.sequences.timeline import number_sequences

# A step in time this many times the usual one is a gap. Months differ by less.
GAP = 1.5


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "regimes.png", "the columns to fit (default: all the others)")
    options.add_argument(
        "--sequences", metavar="NAME", help="a column that names each row's sequence"
    )
    options.add_argument(
        "--time", metavar="NAME", help="a column of numbers or dates to order the rows by"
    )
    options.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    options.add_argument(
        "--lags", type=int, default=0, help="the order of each regime's autoregression"
    )
    add_kinds(options)
    add_output(options, "the table with each row's regime", "regimes")


def _order(times: np.ndarray, ids: np.ndarray, name: str) -> np.ndarray:
    order = np.lexsort((times, ids))
    steps = np.diff(times[order])[np.diff(ids[order]) == 0]
    if repeated := np.sum(steps == 0):
        warnings.warn(
            f'{repeated} row(s) repeat a time in "{name}", and stay in the order of the file. If '
            "they belong to different series, name their column with --sequences.",
            stacklevel=1,
        )
    if steps.any() and (gaps := np.sum(steps > GAP * np.median(steps[steps > 0]))):
        warnings.warn(
            f'"{name}" has {gaps} gap(s), and each counts as one step. Add empty rows for the '
            "missing times, if the regime may change in between.",
            stacklevel=1,
        )
    return order


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    whole = sheet.table
    sequences, time = (name and find_column(whole, name) for name in (args.sequences, args.time))
    others = [name for name in whole if name not in (sequences, time)]
    table = choose_columns(whole, args.columns or others, None)
    ids = number_sequences(whole[sequences]) if sequences else np.zeros(len(whole), int)
    order = np.arange(len(whole))
    if time:
        order = _order(event_times(whole[time], args.date_format), ids, time)
    fit = fit_regimes(
        table.iloc[order],
        whole[sequences].to_numpy()[order] if sequences else None,
        args.lags,
        types=read_kinds(args, table),
        **settings(args),
    )
    show(args, fit, sheet, np.argsort(order))
