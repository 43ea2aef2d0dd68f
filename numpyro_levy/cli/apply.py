"""Use a saved fit on a new file: it adds the same columns as the fit's own --output."""

import argparse

from numpyro_levy.cli import topics
from numpyro_levy.cli.inputs import find_column, open_sheet, with_names
from numpyro_levy.cli.options import add_output, add_reading
from numpyro_levy.files.writing import write_back
from numpyro_levy.fits.loading import load_fit
from numpyro_levy.fits.report import results_by_row, text_columns
from numpyro_levy.fits.topics.result import TopicFit
from numpyro_levy.preprocess.times import read_times


def add_options(options: argparse.ArgumentParser) -> None:
    add_reading(options)
    options.add_argument("--text", metavar="NAME", help="for topics: the column of text")
    options.add_argument(
        "--time", metavar="NAME", help="for regimes: the column that --date-format is for"
    )
    options.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add_output(options, "the table with the fit's columns", "applied")
    options.set_defaults(columns=None)


def main(args: argparse.Namespace) -> None:
    fit = load_fit(args.fit)
    sheet = open_sheet(args)
    table = with_names(sheet, *(name for name in text_columns(fit) if name in sheet.table))
    if args.time and args.date_format:
        name = find_column(table, args.time)
        table = table.assign(**{name: read_times(sheet.texts(name), args.date_format)})
    if isinstance(fit, TopicFit):
        table = topics.documents_in(args, table)
    added, filled = results_by_row(fit, table)
    write_back(sheet, filled, added, args.output)
