"""Survival curves and hazard ratios from censored lifetimes."""

import argparse
from typing import Any

import numpy as np

from numpyro_levy.cli.inputs import choose_columns, find_column, numbers, read_file
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import save, save_plot
from numpyro_levy.core.bands import credible_band
from numpyro_levy.fits.survival.fit import fit_survival


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "survival.png", 500, "the time, the event, and then any covariates")
    for name, about in (
        ("strata", "a column whose levels each have a baseline curve"),
        ("entry", "the time at which each subject came under observation"),
        ("frailty", "a column of groups whose members share a frailty"),
    ):
        options.add_argument(f"--{name}", metavar="NAME", help=about)
    options.add_argument(
        "--censored",
        metavar="VALUE",
        help="the event that marks a censored time, unless it is 0. Every other value is a cause",
    )
    options.set_defaults(needs_float64=False)  # The fit centres its covariates in float64 itself.


def _as_in(column: Any, text: str | None) -> Any:
    """The column's own value that the flag spells."""
    spelled = {
        (f"{x:g}" if isinstance(x, float) else str(x)).casefold(): x
        for x in column.unique().tolist()
    }
    return text and spelled.get(text.casefold(), text)


def main(args: argparse.Namespace) -> None:
    whole = read_file(args)
    roles: dict[str, Any] = {
        role: name and find_column(whole, name)
        for role in ("strata", "entry", "frailty")
        if (name := getattr(args, role))
    }
    names = [x for x in choose_columns(whole, args.columns, None) if x not in roles.values()]
    if len(names) < 2:
        raise ValueError("a time and an event column are needed. Choose them with --columns.")
    (time, event), covariates = names[:2], names[2:]
    table = whole.assign(**{x: numbers(whole[x]) for x in (time, roles.get("entry")) if x})
    censored = _as_in(table[event], args.censored)
    fit = fit_survival(
        table,
        time,
        event,
        covariates,
        censored=censored,
        num_samples=args.draws,
        seed=args.seed,
        **roles,
    )
    save(args, fit)
    print(fit.summary().to_string(float_format="{:.4g}".format))
    (subjects, by), grid = fit.typical_subjects(), np.linspace(0, table[time].max(), 200)
    for index, curves in enumerate(
        fit.sample_survival(subjects, grid, seed=args.seed).swapaxes(0, 1)
    ):
        label = (
            f"{by} = {subjects[by][index]}" if by else "typical subject" if covariates else "all"
        )
        life = np.trapezoid(curves, grid)
        low, high = credible_band(life)
        print(
            f"{label}: mean time up to {grid[-1]:g} is {life.mean():.4g} (95%: {low:.4g} to {high:.4g})"
        )
    save_plot(args, fit.plot().figure)
