"""The rate of events over time, with a check of the fit."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_levy import plot
from numpyro_levy.cli import patterns
from numpyro_levy.cli.inputs import event_times, read_columns, spread
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import finish, sample, some_draws
from numpyro_levy.distributions.point_processes import PoissonProcess
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.infer.crm_gibbs import CRMGibbs
from numpyro_levy.mixtures.summary import summary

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
    return options


def add_options(options: argparse.ArgumentParser) -> None:
    add_own_options(add_shared(options, "events.png", 1000, COLUMNS))


def _default_model(times: np.ndarray, start: float, end: float) -> None:
    patterns.model(times, start, end, 15.0)


def main(args: argparse.Namespace, model: Any = _default_model, bundled: Any = None) -> None:
    import matplotlib.pyplot as plt
    from scipy import stats

    column = read_columns(args, bundled, 1).iloc[:, 0]
    times = np.sort(event_times(column, args.date_format))
    spread(times)
    start, end = args.window or (times[0], times[-1])
    mcmc = sample(
        CRMGibbs(model, max_clusters=150 + len(times) // 20, sweeps=4), args, times, start, end
    )
    print(summary(mcmc).round(3))

    grid = np.linspace(start, end, 300)
    intensity = posterior_intensity(model, some_draws(mcmc, 1000), grid, times, start, end)
    fitted = PoissonProcess(lambda t: jnp.interp(t, grid, intensity.mean(0)), start, end)
    residuals = np.sort(jax.jit(lambda: fitted.residuals(times))())
    print(
        f"Rescaled gaps against the unit exponential: p = {stats.kstest(residuals, 'expon').pvalue:.2f}"
    )
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(2, 1), layout="constrained")
    plot.intensity(grid, intensity, times, ax=axes[0]).set_xlabel(column.name)
    axes[1].plot(stats.expon.ppf((np.arange(len(times)) + 0.5) / len(times)), residuals, ".")
    axes[1].axline((0, 0), slope=1, color="0.5")
    axes[1].set(xlabel="exponential quantile", ylabel="rescaled gap")
    finish(args, figure, mcmc)
