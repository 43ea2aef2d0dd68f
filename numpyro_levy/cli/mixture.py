"""Clusters, a density and filled gaps for a table of numbers and categories."""

import argparse

from numpyro_levy.cli.inputs import (
    choose_columns,
    find_column,
    open_sheet,
    read_kinds,
    with_names,
    with_row_names,
)
from numpyro_levy.cli.options import add_id, add_kinds, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.table.fit import fit_mixture


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "mixture.png", "the columns to fit (default: all)")
    options.add_argument(
        "--groups", metavar="NAME", help="a column of groups that share the clusters"
    )
    add_kinds(options)
    add_id(options)
    add_output(options, "the table with clusters and filled gaps", "clusters")


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    groups = args.groups and find_column(sheet.table, args.groups)
    kinds = read_kinds(args, choose_columns(sheet.table, args.columns, None))
    whole = with_names(sheet, groups, *(name for name, kind in kinds.items() if kind == "category"))
    table = choose_columns(whole, args.columns, None)
    table = table.assign(**{groups: whole[groups]}) if groups else table
    table = with_row_names(args, sheet, table)
    options = {"types": kinds, "missing": args.missing} | settings(args)
    show(args, fit_mixture(table, groups=groups, **options), sheet)
