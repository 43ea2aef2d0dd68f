"""The pieces of the `numpyro-levy` command that the scripts use, under one name."""

from numpyro_levy.cli.inputs import event_times, numbers, read_columns, spread
from numpyro_levy.cli.options import parser, run
from numpyro_levy.cli.outputs import finish, sample, some_draws

__all__ = [
    "event_times",
    "finish",
    "numbers",
    "parser",
    "read_columns",
    "run",
    "sample",
    "some_draws",
    "spread",
]
