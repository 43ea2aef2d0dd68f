"""Regimes, their changes and a forecast for a table whose rows are steps in time."""

import argparse

from numpyro_levy.cli.inputs import choose_columns, find_column, open_sheet, read_kinds, with_names
from numpyro_levy.cli.options import add_kinds, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.regimes.fit import fit_regimes
from numpyro_levy.preprocess.times import read_times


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


def main(args: argparse.Namespace) -> None:
    # Without times, an empty row is a missing step.
    sheet = open_sheet(args, keeps_empty_rows=not (args.time or args.sequences))
    sequences, time = (x and find_column(sheet.table, x) for x in (args.sequences, args.time))
    others = [name for name in sheet.table if name not in (sequences, time)]
    kinds = read_kinds(args, choose_columns(sheet.table, args.columns or others, None))
    whole = with_names(sheet, *(name for name, kind in kinds.items() if kind == "category"))
    column = time and (sheet.texts(time) if args.date_format else whole[time])
    table = choose_columns(whole, args.columns or others, None)
    # They go by their names, which the saved fit then looks for in new rows.
    if sequences:
        table = table.assign(**{sequences: sheet.names(sequences)})
    if time:
        table = table.assign(**{time: read_times(column, args.date_format)})
    fit = fit_regimes(
        table, sequences, args.lags, time=time, types=kinds, missing=args.missing, **settings(args)
    )
    show(args, fit, sheet)
