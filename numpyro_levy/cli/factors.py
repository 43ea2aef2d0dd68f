"""The hidden factors that a table's columns share, with each row's scores."""

import argparse

from numpyro_levy.cli.inputs import choose_columns, open_sheet, read_kinds, with_row_names
from numpyro_levy.cli.options import add_id, add_kinds, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.factors.fit import fit_factors


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "factors.png", "the columns to fit (default: all)")
    add_kinds(options)
    add_id(options)
    add_output(options, "the table with scores and filled gaps", "scores")


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    table = choose_columns(sheet.table, args.columns, None)
    options = {"types": read_kinds(args, table), "missing": args.missing} | settings(args)
    show(args, fit_factors(with_row_names(args, sheet, table), **options), sheet)
