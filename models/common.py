"""The pieces of the `numpyro-levy` command that the scripts use, under one name."""

import numpyro_levy as nl
from numpyro_levy._arrays import thinned
from numpyro_levy.cli import options, outputs
from numpyro_levy.cli.inputs import event_times, numbers, read_columns, spread
from numpyro_levy.cli.options import parser, run

__all__ = [
    "event_times",
    "finish",
    "fit",
    "numbers",
    "parser",
    "read_columns",
    "run",
    "settings",
    "some_draws",
    "spread",
]


def settings(args, **defaults):
    """The flags that were given, as the keywords of any fit."""
    return defaults | {name: x for name, x in options.settings(args).items() if x is not None}


def fit(model, args, *data, method="auto"):
    own = settings(args, num_chains=2, num_warmup=min(500, 2 * args.num_samples), budget=1)
    return nl.fit_model(model, *data, method=method, **own)


def some_draws(fit, count):
    return {name: thinned(draws, count) for name, draws in fit.samples.items()}


def finish(args, figure, fit):
    outputs.save(args, fit)
    outputs.save_plot(args, figure)
