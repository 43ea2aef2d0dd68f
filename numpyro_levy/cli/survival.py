"""Survival curves and hazard ratios from censored lifetimes."""

import argparse
from typing import Any

import pandas as pd

from numpyro_levy.cli.inputs import choose_columns, find_column, numbers, open_sheet, with_names
from numpyro_levy.cli.options import add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.survival.data import column_of_curves
from numpyro_levy.fits.survival.fit import fit_survival
from numpyro_levy.preprocess.roles import time_and_event_first


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(
        options, "survival.png", "the time, the event, and then any covariates", has_room=False
    )
    for name, about in (
        ("strata", "a column whose levels each have a baseline curve"),
        ("entry", "the time at which each subject came under observation"),
        ("frailty", "a column of groups whose members share a frailty"),
        ("upper", "the time by which each had failed, in place of an event: empty if it had not"),
        ("by", "the column whose levels each get a curve in the plot"),
        ("weights", "a column that says how many subjects each row stands for"),
    ):
        options.add_argument(f"--{name}", metavar="NAME", help=about)
    options.add_argument(
        "--reference",
        nargs="+",
        default=[],
        metavar="NAME=LEVEL",
        help="the level against which a factor's others are measured",
    )
    options.add_argument(
        "--censored",
        metavar="VALUE",
        help="the event that marks a censored time, unless it is 0. Every other value is a cause",
    )


def _as_in(column: Any, text: str | None) -> Any:
    """The column's own value that the flag spells."""
    spelled = {
        (f"{x:g}" if isinstance(x, float) else str(x)).casefold(): x
        for x in column.unique().tolist()
    }
    return text and spelled.get(text.casefold(), text)


def _references(table: Any, pairs: list[str]) -> dict[str, Any]:
    found = {}
    for pair in pairs:
        name, _, level = pair.partition("=")
        name = find_column(table, name)
        found[name] = _as_in(table[name], level)
    return found


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    roles: dict[str, Any] = {
        role: name and find_column(sheet.table, name)
        for role in ("strata", "entry", "frailty", "weights", "upper")
        if (name := getattr(args, role))
    }
    whole = with_names(sheet, roles.get("strata"), roles.get("frailty"))
    names = [x for x in choose_columns(whole, args.columns, None) if x not in roles.values()]
    options: dict[str, Any] = (
        roles | settings(args) | {"reference": _references(whole, args.reference)}
    )
    options["missing"] = args.missing
    by = args.by and find_column(whole, args.by)
    # Before the fit, so that no work is lost.
    column_of_curves(whole, names, roles.get("strata"), by)
    if args.upper and names:
        show(args, fit_survival(whole, names[0], None, names[1:], **options), by=by)
        return
    names = names if args.columns else time_and_event_first(whole, names)
    if len(names) < 2:
        raise ValueError("a time and an event column are needed. Choose them with --columns.")
    (time, event), covariates = names[:2], names[2:]
    for name in filter(None, (time, roles.get("entry"))):
        is_given = whole[name].notna()
        values = numbers(whole.loc[is_given, name])
        whole = whole.assign(**{name: pd.Series(values, whole.index[is_given])})
    censored = _as_in(whole[event], args.censored)
    show(args, fit_survival(whole, time, event, covariates, censored=censored, **options), by=by)
