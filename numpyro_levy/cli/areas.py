"""A disease map: rates and relative risks from the counts in areas."""

import argparse

from numpyro_levy.cli.inputs import choose_columns, find_column, open_sheet, with_row_names
from numpyro_levy.cli.options import add_degrees, add_id, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.areas.data import name_column, needed_cells
from numpyro_levy.fits.areas.fit import fit_areas
from numpyro_levy.preprocess.design import columns_of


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
            "unless the file is a map: a column of polygons as text, or two of centroids",
        ),
    ):
        options.add_argument(f"--{name}", nargs="+", default=[], metavar="NAME", help=about)
    add_degrees(options)
    add_id(options)
    add_output(options, "the table with each area's rate and relative risk", "rates")


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    table = sheet.table
    listed = list(choose_columns(table, args.columns, None)) if args.columns else []
    counts, exposure = (name and find_column(table, name) for name in (args.counts, args.exposure))
    if not (counts := counts or (listed and listed.pop(0))):
        raise ValueError(
            f"name the column of cases with --counts. The columns are: {', '.join(table)}."
        )
    exposure = exposure or (listed.pop(0) if listed else None)
    covariates, additive, geometry = (
        [find_column(table, name) for name in names]
        for names in (listed + args.covariates, args.additive, args.geometry)
    )
    args.id = args.id or name_column(table)
    geometry = geometry or ["geometry"]
    options = {"additive": additive, "degrees": args.degrees, "missing": args.missing} | settings(
        args
    )
    areas = with_row_names(args, sheet, table)
    fit = fit_areas(
        areas, counts, exposure, covariates, geometry if geometry[1:] else geometry[0], **options
    )
    used = [x for x in (counts, exposure, *covariates, *additive) if x is not None]
    fitted = sheet._replace(
        table=table[needed_cells(columns_of(table, used), counts, exposure).notna().all(axis=1)]
    )
    show(args, fit, fitted.without("geometry") if "crs" in table.attrs else fitted)
