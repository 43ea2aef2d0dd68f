"""Clusters, a density and filled gaps for a table of numbers and categories."""

import argparse
import importlib
from concurrent.futures import ThreadPoolExecutor

from numpyro_levy.cli.inputs import choose_columns, find_column, open_sheet
from numpyro_levy.cli.kinds import ADVICE, add_kinds, read_kinds
from numpyro_levy.cli.options import add_output, add_shared
from numpyro_levy.cli.outputs import save, save_plot
from numpyro_levy.cli.tables import write_back
from numpyro_levy.fits.table.fit import fit_mixture


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "mixture.png", None, "the columns to fit (default: all)")
    options.add_argument(
        "--groups", metavar="NAME", help="a column of groups that share the clusters"
    )
    add_kinds(options)
    add_output(options, "the table with clusters and filled gaps", "clusters")


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    whole = sheet.table
    table = choose_columns(whole, args.columns, None)
    groups = args.groups and find_column(whole, args.groups)
    table = table.assign(**{groups: whole[groups]}) if groups else table
    types = read_kinds(args, table)
    warmup = args.draws and min(500, 2 * args.draws)
    lengths = {"num_samples": args.draws, "num_warmup": warmup}
    try:
        with ThreadPoolExecutor(1) as pool:  # Python is free while XLA compiles or loads the fit.
            pool.submit(importlib.import_module, "matplotlib.pyplot")
            fit = fit_mixture(table, args.seed, groups=groups, types=types, **lengths)
    except ValueError as error:
        raise ValueError(f"{error} {ADVICE}") from None
    save(args, fit)
    print(fit.columns.to_string(), end="\n\n")
    print(fit.describe_clusters().to_string(float_format="{:.4g}".format), end="\n\n")
    print(fit.summary().dropna(subset="r_hat").round(3).to_string())

    write_back(sheet, fit.impute(), {"cluster": fit.labels}, args.output)
    save_plot(args, fit.plot().figure)
