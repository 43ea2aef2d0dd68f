"""How many new species further sites, or further individuals, would show."""

import argparse
import re
import warnings
from typing import Any

import numpy as np

from numpyro_levy.cli.inputs import choose_columns, find_column, numbers, read_file
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import save, save_plot
from numpyro_levy.core.bands import credible_band
from numpyro_levy.fits.species.fit import fit_with
from numpyro_levy.fits.species.model import presence_model
from numpyro_levy.infer.runner import Effort

COLUMNS = "the species' columns with a row for each site, or one column of abundances"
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
    add_own_options(add_shared(options, "species.png", 500, COLUMNS))


def _names_the_rows(column: Any) -> bool:
    """Whether a first column holds words, or numbers that only count the rows."""
    if column.dtype.kind not in "iuf":
        return not column.astype(str).str.match(r"[\d.]+$").any()
    is_counter = len(column) >= 4 and bool((np.diff(column) == 1).all())
    return column.is_unique and (is_counter or bool(ROW_NAME.fullmatch(column.name)))


def main(args: argparse.Namespace, model: Any = presence_model, bundled: Any = None) -> None:
    whole = read_file(args, bundled)
    effort = args.effort and find_column(whole, args.effort)
    table = choose_columns(whole.drop(columns=effort or []), args.columns, None)
    if not args.columns and table.shape[1] > 1 and _names_the_rows(table.iloc[:, 0]):
        warnings.warn(
            f'Column "{table.columns[0]}" is read as the names of the rows.', stacklevel=1
        )
        table = table.iloc[:, 1:]
    counts = numbers(table)
    fit = fit_with(
        model,
        counts.ravel() if 1 in counts.shape else counts,
        numbers(whole[effort]) if effort else None,
        args.species_in_rows or None,
        Effort(2, 300, args.draws),
        args.seed,
    )
    save(args, fit)
    print(fit.summary().round(3).to_string())
    (size, unit), pool = fit.sampled, fit.pool_size(seed=args.seed)
    for more, draws in zip(
        (size, 2 * size), fit.new_species([size, 2 * size], seed=args.seed).T, strict=True
    ):
        low, high = credible_band(draws)
        print(
            f"{more} more {unit} would show {draws.mean():.0f} new species (95%: {low:.0f} to {high:.0f})"
        )
    middle, low, high = np.quantile(pool, [0.5, 0.025, 0.975], method="nearest")
    print(
        f"The pool is finite with probability {np.isfinite(pool).mean():.2f}. Its median size is "
        f"{middle:.0f} (95%: {low:.0f} to {high:.0f}), and {fit.num_seen} were seen."
    )
    save_plot(args, fit.plot().figure)
