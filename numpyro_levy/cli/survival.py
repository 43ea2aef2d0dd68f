"""Survival curves and hazard ratios from censored lifetimes."""

import argparse
from typing import Any

import numpy as np

from numpyro_levy import plot
from numpyro_levy.cli.inputs import choose_columns, find_column, numbers, read_file
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import finish
from numpyro_levy.core.bands import credible_band
from numpyro_levy.survival.lifetimes import kaplan_meier
from numpyro_levy.survival.regression import fit_survival

# More curves than this cannot be told apart.
MAX_CURVES = 6


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(
        options,
        "survival.png",
        500,
        "the time, 1 for an event or 0 if censored, and then any covariates",
    )
    options.add_argument(
        "--strata", metavar="NAME", help="a column whose levels each have a baseline curve"
    )
    options.add_argument(
        "--entry", metavar="NAME", help="the time at which each subject came under observation"
    )


def _typical_subjects(
    table: Any, covariates: list[str], strata: str | None
) -> tuple[Any, str | None]:
    """Mean numbers and commonest levels, once for each level of the strata or of the first factor."""
    import pandas as pd

    typical = {
        n: table[n].mean() if table[n].dtype.kind in "biuf" else table[n].mode()[0]
        for n in covariates
    }
    by = strata or next((name for name in covariates if table[name].nunique() <= MAX_CURVES), None)
    levels = {by: table[by].value_counts().index[:MAX_CURVES]} if by else {}
    return pd.DataFrame(typical | levels, index=range(len(levels[by]) if by else 1)), by


def main(args: argparse.Namespace) -> None:
    import xarray

    whole = read_file(args)
    strata, entry = (name and find_column(whole, name) for name in (args.strata, args.entry))
    names = [
        name for name in choose_columns(whole, args.columns, None) if name not in (strata, entry)
    ]
    if len(names) < 2:
        raise ValueError("a time and an event column are needed. Choose them with --columns.")
    (time, event), covariates = names[:2], names[2:]
    lifetimes = [time, event, *([entry] if entry else [])]
    table = whole.assign(**{name: numbers(whole[name]) for name in lifetimes})
    fit = fit_survival(
        table,
        time,
        event,
        covariates,
        strata=strata,
        entry=entry,
        num_samples=args.draws,
        seed=args.seed,
    )
    if covariates:
        print(fit.summary().to_string(float_format="{:.4g}".format))

    subjects, by = _typical_subjects(table, covariates, strata)
    grid, ax = np.linspace(0, table[time].max(), 200), None
    curves = fit.sample_survival(subjects, grid, 2 * args.draws, seed=args.seed)
    for index, own in enumerate(curves.swapaxes(0, 1)):
        label = (
            f"{by} = {subjects[by][index]}" if by else "typical subject" if covariates else "all"
        )
        rows = table[table[by] == subjects[by][index]] if by else table
        # Kaplan-Meier ignores covariates, so it is shown only where it estimates the same curve.
        estimate = (
            None if set(covariates) - {by} else kaplan_meier(*(rows[name] for name in lifetimes))
        )
        ax = plot.survival(grid, own, estimate, label=label, ax=ax)
        life = np.trapezoid(own, grid)
        print(
            "{}: mean time up to {:g} is {:.4g} (95%: {:.4g} to {:.4g})".format(
                label, grid[-1], life.mean(), *credible_band(life)
            )
        )
    assert ax is not None
    ax.set_xlabel(time)
    alone = xarray.Dataset(
        {"survival": (("chain", "draw", "curve", "time"), curves[None])}, {"time": grid}
    )
    finish(args, ax.figure, fit.mcmc or alone, log_likelihood=True)
