"""How many new species further sites, or further individuals, would show."""

import argparse
import re
import warnings
from typing import Any

import numpy as np

from numpyro_levy.cli.inputs import choose_columns, find_column, numbers, read_file
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.files.formats import as_matrix
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.species.data import Survey
from numpyro_levy.fits.species.model import presence_model
from numpyro_levy.fits.species.result import SpeciesFit
from numpyro_levy.infer.runner import Settings
from numpyro_levy.preprocess.surveys import has_species_in_rows, is_long_form

COLUMNS = "each species' column, or those of the site, species and count, or one of abundances"
ROW_NAME = re.compile(
    r"(?i)(site|plot|station|sample|quadrat|transect|island|year|id|no|nr)([\W_]*(id|no|nr|number))?"
)


def add_own_options(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument(
        "--effort", metavar="NAME", help="a column with each site's known effort, such as its area"
    )
    options.add_argument(
        "--species-in-rows", action="store_true", help="the table has a row for each species"
    )
    return options


def add_options(options: argparse.ArgumentParser) -> None:
    add_own_options(add_shared(options, "species.png", COLUMNS, has_room=False))


def _names_the_rows(column: Any) -> bool:
    """Whether a first column holds words, or numbers that only count the rows."""
    if column.dtype.kind not in "iuf":
        return not column.astype(str).str.match(r"[\d.]+$").any()
    is_counter = len(column) >= 4 and bool((np.diff(column) == 1).all())
    return column.is_unique and (is_counter or bool(ROW_NAME.fullmatch(column.name)))


def main(args: argparse.Namespace, model: Any = presence_model, bundled: Any = None) -> None:
    import pandas as pd

    whole = read_file(args, bundled)
    if "shape" in whole.attrs:
        whole = pd.DataFrame(as_matrix(whole).toarray()).add_prefix("species ")
    effort = args.effort and find_column(whole, args.effort)
    table = choose_columns(whole.drop(columns=effort or []), args.columns, None)
    efforts = numbers(whole[effort]) if effort else None
    args.species_in_rows |= has_species_in_rows(table)
    if args.species_in_rows or not is_long_form(table):
        if not args.columns and table.shape[1] > 1 and _names_the_rows(table.iloc[:, 0]):
            first, table = table.columns[0], table.iloc[:, 1:]
            warnings.warn(f'Column "{first}" is read as the names of the rows.', stacklevel=1)
        # Species come in clumps, so a lone 9 or 99 among small counts is no code.
        table.attrs["codes_are_stated"] = True
        table = numbers(table)
        table = table.ravel() if 1 in table.shape else table
    survey = Survey.of(table, efforts, args.species_in_rows or None)
    show(
        args, fitted(SpeciesFit, survey._replace(table_model=model), Settings.among(settings(args)))
    )
