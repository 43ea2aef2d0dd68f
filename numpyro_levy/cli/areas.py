"""A disease map: rates and relative risks from the counts in areas."""

import argparse
from pathlib import Path
from typing import Any

from numpyro_levy.cli.inputs import MAX_BYTES, choose_columns, find_column, open_sheet
from numpyro_levy.cli.options import add_id, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.areas.data import read_map
from numpyro_levy.fits.areas.fit import fit_areas


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "areas.png", "the counts, the exposure, and then any covariates")
    options.add_argument("--counts", metavar="NAME", help="the column of cases")
    options.add_argument(
        "--exposure", metavar="NAME", help="such as the population (default: the area's size)"
    )
    for name, about in (
        ("covariates", "columns that multiply the rate"),
        ("additive", "columns that add to the rate"),
        (
            "geometry",
            "unless the file is GeoJSON: a column of polygons as text, or two of centroids",
        ),
    ):
        options.add_argument(f"--{name}", nargs="+", default=[], metavar="NAME", help=about)
    options.add_argument(
        "--degrees",
        action=argparse.BooleanOptionalAction,
        help="whether the coordinates are longitude and latitude",
    )
    add_id(options)
    add_output(options, "each area's rate and risk with their bands", "rates")


def _read(args: argparse.Namespace) -> Any:
    if not args.file.lower().endswith("json"):
        return open_sheet(args).table
    if (path := Path(args.file)).is_file() and path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{args.file} is over {MAX_BYTES // 2**20} MiB. Simplify its borders, or use fit_areas."
        )
    return read_map(args.file).rename(columns=str)


def main(args: argparse.Namespace) -> None:
    table = _read(args)
    listed = list(choose_columns(table, args.columns, None)) if args.columns else []
    counts, exposure = (name and find_column(table, name) for name in (args.counts, args.exposure))
    if not (counts := counts or (listed and listed.pop(0))):
        raise ValueError(
            f"name the column of cases with --counts. The columns are: {', '.join(table)}."
        )
    exposure = exposure or (listed.pop(0) if listed else None)
    covariates, additive, geometry = (
        [find_column(table, name) for name in names]
        for names in (listed + args.covariates, args.additive, args.geometry or ["geometry"])
    )
    own = {"additive": additive, "degrees": args.degrees} | settings(args)
    own |= {"missing": args.missing, "id": args.id and find_column(table, args.id)}
    show(
        args,
        fit_areas(
            table, counts, exposure, covariates, geometry if geometry[1:] else geometry[0], **own
        ),
    )
