"""Clusters, a density and filled gaps for a table of numbers and categories."""

import argparse
import importlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from numpyro_levy.cli.inputs import choose_columns, find_column, read_file
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import finish, write_table
from numpyro_levy.fits.table.fit import fit_mixture

KINDS = {"numbers": "number", "categories": "category", "ignore": "ignore"}


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "mixture.png", None, "the columns to fit (default: all)")
    options.add_argument(
        "--groups", metavar="NAME", help="a column of groups that share the clusters"
    )
    for flag, kind in KINDS.items():
        options.add_argument(
            f"--{flag}",
            nargs="+",
            default=[],
            metavar="NAME",
            help=f"columns of type {kind}, if it is not the inferred one",
        )
    options.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="the table with clusters and filled gaps, as .csv or .xlsx "
        "(default: FILE_clusters.csv in this folder)",
    )
    options.set_defaults(needs_float64=False)  # The fit standardises its columns in float64 itself.


def main(args: argparse.Namespace) -> None:
    whole = read_file(args)
    table = choose_columns(whole, args.columns, None)
    groups = args.groups and find_column(whole, args.groups)
    table = table.assign(**{groups: whole[groups]}) if groups else table
    types = {
        find_column(table, name): kind
        for flag, kind in KINDS.items()
        for name in getattr(args, flag)
    }
    warmup = args.draws and min(500, 2 * args.draws)
    lengths = {"num_samples": args.draws, "num_warmup": warmup}
    try:
        with ThreadPoolExecutor(1) as pool:  # Python is free while XLA compiles or loads the fit.
            pool.submit(importlib.import_module, "matplotlib.pyplot")
            fit = fit_mixture(table, args.seed, groups=groups, types=types, **lengths)
    except ValueError as error:
        raise ValueError(
            f"{error} Here, types are set with --numbers, --categories and --ignore."
        ) from None
    print(fit.columns.to_string(), end="\n\n")
    print(fit.describe_clusters().to_string(float_format="{:.4g}".format), end="\n\n")
    print(fit.summary().dropna(subset="r_hat").round(3).to_string())

    name = "cluster"
    while name in whole:
        name += "_"
    filled = whole.assign(**dict(fit.impute().items()), **{name: fit.labels})
    write_table(filled, args.output or Path(f"{Path(args.file).stem}_clusters.csv"))
    finish(args, fit.plot().figure, fit)
