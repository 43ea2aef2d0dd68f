"""A map of the intensity of points in the plane, and of its uncertainty."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy.cli.inputs import (
    MAX_BYTES,
    choose_columns,
    complete_numbers,
    find_column,
    numbers,
    open_sheet,
)
from numpyro_levy.cli.options import add_degrees, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.files.reader import read_table
from numpyro_levy.fits.field.fit import fit_field


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "field.png", "the two coordinates")
    options.add_argument(
        "--window",
        type=float,
        nargs=4,
        metavar=("X0", "Y0", "X1", "Y1"),
        help="default: the points' range",
    )
    options.add_argument(
        "--region", metavar="FILE", help="the study region: a map, or a table of its vertices"
    )
    options.add_argument(
        "--covariates", metavar="FILE", help="a table of coordinates, and of the values there"
    )
    options.add_argument("--mass", type=float, help="about the number of large patches")
    add_degrees(options)


def _side_file(args: argparse.Namespace, path: str) -> pd.DataFrame:
    return read_table(path, max_bytes=MAX_BYTES, missing=args.missing or ())


def main(args: argparse.Namespace) -> None:
    if args.region and args.window:
        raise ValueError(f"--region {args.region} and --window each give the study area: keep one.")
    points = open_sheet(args).table
    if args.columns or "crs" not in points.attrs:
        is_geometry = [find_column(points, x) for x in args.columns or ()] == list(points)[:2]
        points = complete_numbers(choose_columns(points, args.columns, 2))
        if not is_geometry:
            points.attrs.pop("crs", None)
    window: Any = np.reshape(args.window, (2, 2)) if args.window else None
    if args.region:
        window = _side_file(args, args.region)
        window = window if "crs" in window.attrs else numbers(window)
    covariates = _side_file(args, args.covariates) if args.covariates else None
    options = {"degrees": args.degrees, "mass": args.mass, "missing": args.missing} | settings(args)
    show(args, fit_field(points, window, covariates=covariates, **options))
