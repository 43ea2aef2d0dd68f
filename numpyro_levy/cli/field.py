"""A map of the intensity of points in the plane, and of its uncertainty."""

import argparse
from typing import Any

import numpy as np
import numpyro

from numpyro_levy import plot
from numpyro_levy.cli import patterns
from numpyro_levy.cli.inputs import numbers, read_columns, spread
from numpyro_levy.cli.options import add_shared
from numpyro_levy.cli.outputs import finish, sample, some_draws
from numpyro_levy.datasets.reader import read_table
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.fields.window import as_polygon
from numpyro_levy.infer.crm_gibbs import CRMGibbs
from numpyro_levy.mixtures.summary import summary

COLUMNS = "the two coordinates"


def add_own_options(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    options.add_argument(
        "--window",
        type=float,
        nargs=4,
        metavar=("X0", "Y0", "X1", "Y1"),
        help="default: the points' range",
    )
    options.add_argument("--mass", type=float, help="about the number of patches (default: 2√n)")
    return options


def add_options(options: argparse.ArgumentParser) -> None:
    add_own_options(add_shared(options, "field.png", 500, COLUMNS))
    options.add_argument(
        "--region", metavar="FILE", help="a table of the x and y of the study region's vertices"
    )


def main(
    args: argparse.Namespace, model: Any = patterns.model, bundled: Any = None, region: Any = None
) -> None:
    import matplotlib.pyplot as plt

    points = numbers(read_columns(args, bundled, 2))
    spread(points)
    region = read_table(args.region) if getattr(args, "region", None) else region
    window = None if region is None else as_polygon(numbers(region))
    around = (points.min(0), points.max(0)) if args.file else [[0.0, 0.0], [1.0, 1.0]]
    low, high = np.reshape(args.window or (around if window is None else window.bounds), (2, 2))
    # Float32 is three times as fast, and enough unless the window is very far from the origin.
    numpyro.enable_x64(bool(np.abs([low, high]).max() > 500 * (high - low).min()))
    data = (
        points,
        low,
        high,
        args.mass or 2 * len(points) ** 0.5,
        *([] if window is None else [window]),
    )
    mcmc = sample(CRMGibbs(model), args, *data, warmup=200)
    print(summary(mcmc).round(3))

    x, y = np.linspace(low, high, 90).T
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    intensity = np.asarray(posterior_intensity(model, some_draws(mcmc, 200), grid, *data))
    intensity = np.where(
        intensity.any(0), intensity, np.nan
    )  # Outside the region it is left blank.
    height = 1 + 3.8 * min(np.ptp(y) / np.ptp(x), 1.5)
    figure, axes = plt.subplots(1, 2, figsize=(11, height), layout="constrained")
    plot.heatmap(x, y, intensity.mean(0), points, label="mean intensity", ax=axes[0])
    plot.heatmap(x, y, intensity.std(0), label="standard deviation", ax=axes[1])
    for ax in axes if window is not None else ():
        ax.plot(*window.exterior.xy, color="0.3", linewidth=1)  # type: ignore[union-attr]
        ax.locator_params(nbins=4)
    finish(args, figure, mcmc)
