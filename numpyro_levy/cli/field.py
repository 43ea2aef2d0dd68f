"""A map of the intensity of points in the plane, and of its uncertainty."""

import argparse
from typing import Any

import numpy as np

from numpyro_levy.cli.inputs import choose_columns, numbers, read_file, spread
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.files.reader import read_table
from numpyro_levy.fits.field.data import read_pattern
from numpyro_levy.fits.field.model import default_model
from numpyro_levy.fits.field.result import FieldFit
from numpyro_levy.fits.fit import fitted
from numpyro_levy.infer.runner import Settings
from numpyro_levy.preprocess.missing import with_missing

COLUMNS = "the two coordinates"


def add_own_options(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument(
        "--window",
        type=float,
        nargs=4,
        metavar=("X0", "Y0", "X1", "Y1"),
        help="default: the points' range",
    )
    options.add_argument("--mass", type=float, help="about the number of large patches")
    options.add_argument(
        "--degrees",
        action="store_true",
        help="the columns are longitude and latitude: project them",
    )
    options.set_defaults(needs_float64=False)  # The fit moves a far window to the origin.
    return options


def add_options(options: argparse.ArgumentParser) -> None:
    add_own_options(add_shared(options, "field.png", COLUMNS))
    options.add_argument(
        "--covariates", metavar="FILE", help="a table of coordinates, and of the values there"
    )
    options.add_argument(
        "--region",
        metavar="FILE",
        help="the study region: GeoJSON, or a table of its vertices' x and y",
    )


def main(
    args: argparse.Namespace, model: Any = default_model, bundled: Any = None, region: Any = None
) -> None:
    whole = read_file(args, bundled)
    is_map = "degrees" in whole.attrs
    table = choose_columns(whole, args.columns or (list(whole)[:2] if is_map else None), 2)
    table = table.assign(**{name: numbers(table[name]) for name in table})
    spread(table.to_numpy())
    window = np.reshape(args.window, (2, 2)) if args.window else None
    if path := getattr(args, "region", None):
        if args.window:
            raise ValueError(f"--region {path} and --window each give the study area: keep one.")
        window = (
            path
            if path.lower().endswith("json")
            else numbers(read_table(path, missing=args.missing or ()))
        )
    elif region is not None:
        window = numbers(region)
    elif window is None and not args.file:
        window = np.array([[0.0, 0.0], [1.0, 1.0]])
    covariates = None
    if path := getattr(args, "covariates", None):
        covariates = read_table(path)
        covariates = with_missing(covariates, args.missing, covariates.columns)
    pattern = read_pattern(table, window, args.mass, args.degrees or None, covariates)
    if model is not default_model:
        pattern = pattern._replace(
            model=model, is_varying=False, mass=args.mass or 2 * len(table) ** 0.5
        )
    show(args, fitted(FieldFit, pattern, Settings.among(settings(args))))
