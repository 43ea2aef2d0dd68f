"""Failures found at inspections: the bands on simulated studies, and the whole wait."""

import warnings

import numpy as np
import pandas as pd
from timing import Row, with_error
from whole_waits import COMMAND, waited

import numpyro_levy as nl

EFFECTS, TIMES = np.array([0.5, -0.7]), np.array([2.0, 5.0, 7.5, 10.5, 14.0])


def study(size, seed, is_scheduled):
    """Weibull lifetimes and five visits, either every 3 months or 1 to 6 months apart."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=size), rng.integers(2, size=size)])
    lives = 10 * (rng.exponential(size=size) / np.exp(x @ EFFECTS)) ** (1 / 1.5)
    visits = np.cumsum(np.full((size, 5), 3.0) if is_scheduled else rng.uniform(1, 6, (size, 5)), 1)
    passed, rows = (visits < lives[:, None]).sum(1), np.arange(size)
    ends = np.column_stack([np.zeros(size), visits, np.full(size, np.nan)])
    return pd.DataFrame(
        {"lower": ends[rows, passed], "upper": ends[rows, passed + 1], "x": x[:, 0], "arm": x[:, 1]}
    )


def bands(args):
    warnings.simplefilter("ignore")
    subject, truth = pd.DataFrame({"x": [0.0], "arm": [0.0]}), np.exp(-((TIMES / 10) ** 1.5))
    for name, is_scheduled in (("scheduled", True), ("irregular", False)):
        errors, effects, curves = [], [], []
        for seed in range(args.splits or 40):
            table = study(500, seed, is_scheduled)
            fit = nl.fit_survival(
                table, "lower", covariates=["x", "arm"], upper="upper", progress_bar=False
            )
            errors.append(np.mean(fit.coefficients.mean() / EFFECTS - 1))
            for found, draws, true in (
                (effects, fit.coefficients, EFFECTS),
                (curves, fit.sample_survival(subject, TIMES)[:, 0], truth),
            ):
                low, high = np.quantile(draws, [0.05, 0.95], axis=0)
                found.append(np.mean((low < true) & (true < high)))
        yield Row(
            f"500 subjects with {name} visits",
            f"relative bias {with_error(errors)}; 90% bands cover {with_error(effects, 2)} of "
            f"coefficients and {with_error(curves, 2)} of curves",
        )


def waits(_):
    files = {f"{size}.csv": study(size, 0, False) for size in (1000, 100_000)}
    works = [
        (f"`survival --upper` on {x}", [*COMMAND, "survival", x, "--upper", "upper"], False)
        for x in files
    ]
    return waited(works, files)
