"""The rate of events over time, with a check of the fit."""

import argparse
from typing import Any

import numpy as np

from numpyro_levy.cli.inputs import event_times, read_columns, spread
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import save, save_plot
from numpyro_levy.fits.field import default_model, fit_pattern, read_pattern

COLUMNS = "the event times, as numbers or dates"


def add_own_options(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument(
        "--window",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help="in years for dates (default: the times' range)",
    )
    options.add_argument("--date-format", help="such as %%d/%%m/%%Y, if the dates leave it unclear")
    options.set_defaults(needs_float64=False)  # The fit moves a far window to the origin.
    return options


def add_options(options: argparse.ArgumentParser) -> None:
    add_own_options(add_shared(options, "events.png", 1000, COLUMNS))


def main(args: argparse.Namespace, model: Any = default_model, bundled: Any = None) -> None:
    import matplotlib.pyplot as plt
    import pandas as pd
    from scipy import integrate, stats

    column = read_columns(args, bundled, 1).iloc[:, 0]
    times = pd.Series(np.sort(event_times(column, args.date_format)), name=column.name)
    spread(times.to_numpy())
    fit = fit_pattern(read_pattern(times, args.window, None, None), model, args.draws, args.seed)
    save(args, fit)
    print(fit.summary().round(3))

    start, end = args.window or (times.min(), times.max())
    grid = np.linspace(start, end, 300)
    expected = integrate.cumulative_trapezoid(fit.intensity(grid), grid, initial=0)
    gaps = np.sort(np.diff(np.interp(times, grid, expected), prepend=0))
    print(
        f"Rescaled gaps against the unit exponential: p = {stats.kstest(gaps, 'expon').pvalue:.2f}"
    )
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(2, 1), layout="constrained")
    fit.plot(axes[0])
    axes[1].plot(stats.expon.ppf((np.arange(len(times)) + 0.5) / len(times)), gaps, ".")
    axes[1].axline((0, 0), slope=1, color="0.5")
    axes[1].set(xlabel="exponential quantile", ylabel="rescaled gap")
    save_plot(args, figure)
