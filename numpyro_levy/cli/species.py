"""How many new species further sites, or further individuals, would show."""

import argparse
import re
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import note
from numpyro_levy.cli.inputs import choose_columns, find_column, numbers, open_sheet
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.files.formats import as_matrix
from numpyro_levy.fits.species.fit import fit_species
from numpyro_levy.preprocess.missing import complete_rows
from numpyro_levy.preprocess.surveys import has_species_in_rows, is_long_form

ROW_NAME = re.compile(
    r"(?i)(site|plot|station|sample|quadrat|transect|island|year|id|no|nr)([\W_]*(id|no|nr|number))?"
)


def add_options(options: argparse.ArgumentParser) -> None:
    columns = "each species' column, or those of the site, species and count, or one of abundances"
    add_shared(options, "species.png", columns, has_room=False)
    options.add_argument(
        "--effort", metavar="NAME", help="a column with each site's known effort, such as its area"
    )
    options.add_argument(
        "--species-in-rows",
        action=argparse.BooleanOptionalAction,
        help="whether the table has a row for each species",
    )


def _names_the_rows(column: Any) -> bool:
    """Whether a first column holds words, or numbers that only count the rows."""
    if column.dtype.kind not in "iuf":
        return not column.astype(str).str.match(r"[\d.]+$").any()
    is_counter = len(column) >= 4 and bool((np.diff(column) == 1).all())
    return column.is_unique and (is_counter or bool(ROW_NAME.fullmatch(column.name)))


def main(args: argparse.Namespace) -> None:
    whole = open_sheet(args).table
    if "shape" in whole.attrs:
        whole = pd.DataFrame(as_matrix(whole).toarray()).add_prefix("species ")
    effort = args.effort and find_column(whole, args.effort)
    table = choose_columns(whole.drop(columns=effort or []), args.columns, None)
    if args.missing:
        whole = whole[complete_rows(table, table.columns)]
        table = table.loc[whole.index]
    efforts = numbers(whole[effort]) if effort else None
    if args.species_in_rows is None and has_species_in_rows(table):
        args.species_in_rows = True
    if args.species_in_rows or not is_long_form(table):
        if not args.columns and table.shape[1] > 1 and _names_the_rows(table.iloc[:, 0]):
            first = table.columns[0]
            table = table.iloc[:, 1:]
            note(f'Column "{first}" is read as the names of the rows.')
        table = numbers(table)
        table = table.ravel() if 1 in table.shape else table
    show(args, fit_species(table, efforts, species_in_rows=args.species_in_rows, **settings(args)))
