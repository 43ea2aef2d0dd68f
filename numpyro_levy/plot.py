"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_levy._arrays import Numeric, as_column
from numpyro_levy._messages import counted
from numpyro_levy.core.bands import credible_band
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.truncation import moment_gap

__all__ = [
    "band",
    "clusters",
    "coclustering",
    "contours",
    "density",
    "heatmap",
    "intensity",
    "path",
    "pincushion",
    "profiles",
    "surface",
    "survival",
    "truncation_error",
]

MAX_POINTS = 5000


def _axes(ax: Any, projection: str | None = None) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(7, 4.2), layout="constrained").add_subplot(projection=projection)


def band(
    grid: Numeric,
    draws: Numeric,
    *,
    probability: float = 0.95,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The mean of curves shaped (draws, grid), and their pointwise credible band.

    >>> len(nl.plot.band([0, 1], [[1, 2], [2, 3]]).lines)
    1
    """
    ax = _axes(ax)
    draws = np.asarray(draws)
    (line,) = ax.plot(grid, draws.mean(0), label=label or "posterior mean")
    shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    ax.fill_between(
        grid,
        *credible_band(draws, probability),
        label=None if label else f"{probability:.0%} band",
        **shade,
    )
    ax.legend(frameon=False)
    return ax


def density(
    grid: Numeric,
    draws: Numeric,
    data: Numeric = None,
    *,
    probability: float = 0.95,
    ax: Any = None,
) -> Any:
    """Density draws as a :func:`band`, over a histogram of the data.

    >>> nl.plot.density([0, 1], [[1, 1], [0.5, 1.5]], [0.2, 0.7]).get_ylabel()
    'density'
    """
    ax = _axes(ax)
    grid = np.asarray(grid)
    if data is not None:
        data = np.asarray(as_column(data))
        edges = np.linspace(grid.min(), grid.max(), int(np.clip(5 * len(data) ** 0.5, 10, 120)))
        ax.stairs(
            np.histogram(data, edges)[0] / (len(data) * np.diff(edges)),
            edges,
            fill=True,
            color="0.85",
            label="data",
        )
    ax.set_ylabel("density")
    return band(grid, draws, probability=probability, ax=ax)


def intensity(
    grid: Numeric, draws: Numeric, events: Numeric, *, probability: float = 0.95, ax: Any = None
) -> Any:
    """An intensity, or draws of it as a :func:`band`, over ticks at the event times.

    >>> nl.plot.intensity([0, 1], [1, 2], [0.3, 0.9]).get_ylabel()
    'intensity'
    """
    ax = _axes(ax)
    events = np.asarray(as_column(events))
    events = events[np.isfinite(events)]
    ax.plot(events, np.zeros(len(events)), "|", color="0.2", markersize=12, label="events")
    if np.ndim(draws) == 1:
        ax.plot(grid, draws)
    else:
        band(grid, draws, probability=probability, ax=ax)
    ax.set(xlabel="time", ylabel="intensity")
    return ax


def survival(
    grid: Numeric,
    draws: Numeric,
    kaplan_meier: tuple[Numeric, Numeric] | None = None,
    *,
    probability: float = 0.95,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Survival curves as a :func:`band`, over the steps of a (times, survival) estimate.

    >>> nl.plot.survival([0, 1], [[1, 0.5], [1, 0.7]], ([0.5], [0.6])).get_ylabel()
    'survival'
    """
    ax = _axes(ax)
    if kaplan_meier is not None:
        times, values = kaplan_meier
        name = None if ax.lines else "Kaplan-Meier"
        ax.step(
            np.r_[0, times], np.r_[1, values], where="post", color="0.15", linewidth=1, label=name
        )
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    return band(grid, draws, probability=probability, label=label, ax=ax)


def clusters(points: Numeric, labels: Numeric, *, ax: Any = None) -> Any:
    """Points of shape (n, 2), coloured by cluster. At most 5,000 are drawn.

    >>> len(nl.plot.clusters([[0, 1], [1, 2]], [0, 1]).collections)
    1
    """
    ax, labels = _axes(ax), as_column(labels)
    stride = max(-(-len(labels) // MAX_POINTS), 1)
    colours = [f"C{label % 10}" for label in np.asarray(labels)[::stride]]
    ax.scatter(*np.asarray(points)[::stride].T, c=colours, s=12, linewidths=0)
    return ax


def contours(x: Numeric, y: Numeric, values: Numeric, *, ax: Any = None) -> Any:
    """The contours that enclose 95, 80, 50 and 20% of a density of shape (len(x), len(y)).

    >>> ax = nl.plot.contours([0, 1, 2], [0, 1], [[1, 2], [3, 6], [5, 4]])
    """
    ax = _axes(ax)
    ranked = np.sort(np.ravel(values))
    levels = np.unique(
        ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.05, 0.2, 0.5, 0.8])]
    )
    ax.contour(x, y, np.transpose(values), levels, colors="0.3", linewidths=0.8)
    return ax


def heatmap(
    x: Numeric,
    y: Numeric,
    values: Numeric,
    points: Numeric = None,
    *,
    label: str = "",
    ax: Any = None,
) -> Any:
    """Values of shape (len(x), len(y)) as a map, with points of shape (n, 2) on top.

    >>> ax = nl.plot.heatmap([0, 1], [0, 1], [[1, 2], [3, 4]], [[0.5, 0.5]])
    """
    ax = _axes(ax)
    ax.figure.colorbar(
        ax.pcolormesh(x, y, np.transpose(values), cmap="YlGn"), ax=ax, label=label, shrink=0.8
    )
    if points is not None:
        ax.scatter(*np.asarray(points).T, s=2, color="0.1", linewidths=0)
    ax.set_aspect("equal")
    return ax


def coclustering(matrix: Numeric, labels: Numeric, *, ax: Any = None) -> Any:
    """The co-clustering matrix, with the observations sorted by cluster.

    >>> ax = nl.plot.coclustering([[1, 0.2], [0.2, 1]], [0, 1])
    """
    ax = _axes(ax)
    order = np.argsort(np.asarray(labels), kind="stable")
    image = ax.imshow(np.asarray(matrix)[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="chance of sharing a cluster")
    return ax


def profiles(values: Numeric, columns: list[str], clusters: list[str], *, ax: Any = None) -> Any:
    """Each cluster's mean in each column, in standard deviations. `values` is columns by clusters.

    >>> ax = nl.plot.profiles([[1.0, -0.5], [0.2, 0.0]], ["height", "weight"], ["0", "1"])
    """
    if ax is None:
        ax = _axes(ax)
        ax.figure.set_size_inches(3.5 + 0.8 * len(clusters), max(3.0, 1.2 + 0.22 * len(columns)))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-2, vmax=2, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="sds from the table's mean", extend="both")
    # A dollar sign in a user's column name would start a formula.
    ax.set_yticks(range(len(columns)), columns, parse_math=False)
    ax.set_xticks(range(len(clusters)), clusters)
    ax.set_xlabel("cluster")
    return ax


def _locations(g: RandomMeasure, dimension: int) -> np.ndarray:
    atoms = np.asarray(g.atoms)
    if g.batch_shape or atoms.size != dimension * len(g.jumps):
        raise ValueError(
            f"g has atoms of shape {atoms.shape}: this plot shows one measure in "
            f"{counted(dimension, 'dimension')}."
        )
    return atoms.reshape(-1, dimension).T


def path(g: RandomMeasure, *, ax: Any = None) -> Any:
    """The jumps of a measure on the line, and the path that they add up to.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     ax = nl.plot.path(nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(), 50))
    """
    ax = _axes(ax)
    (locations,) = _locations(g, 1)
    grid = np.sort(np.r_[locations, np.linspace(locations.min(), locations.max(), 200)])
    ax.vlines(locations, 0, np.asarray(g.jumps), color="C1", label="jumps")
    ax.step(grid, g.cumulate(grid), where="post", label="path")
    ax.set(xlabel="location", ylabel="mass")
    ax.legend(frameon=False)
    return ax


def pincushion(g: RandomMeasure, *, ax: Any = None) -> Any:
    """The jumps of a measure on the plane, as pins. `ax` must be three-dimensional.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(jnp.zeros(2), 1), 50)
    >>> ax = nl.plot.pincushion(g)
    """
    ax = _axes(ax, "3d")
    ax.stem(*_locations(g, 2), np.asarray(g.jumps), basefmt=" ", markerfmt=".")
    ax.set(xlabel="x", ylabel="y", zlabel="jump")
    return ax


def surface(g: RandomMeasure, *, ax: Any = None) -> Any:
    """The mass below and to the left of each point of the plane. `ax` must be three-dimensional.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(jnp.zeros(2), 1), 50)
    >>> ax = nl.plot.surface(g)
    """
    ax = _axes(ax, "3d")
    x, y = (np.linspace(side.min(), side.max(), 50) for side in _locations(g, 2))
    ax.plot_surface(*np.meshgrid(x, y, indexing="ij"), np.asarray(g.cumulate(x, y)), cmap="viridis")
    ax.view_init(25, -125)
    ax.set(xlabel="x", ylabel="y", zlabel="mass")
    return ax


def truncation_error(
    measures: LevyMeasure | Mapping[str, LevyMeasure], max_level: int = 100, *, ax: Any = None
) -> Any:
    """:func:`moment_gap` against the level, with the remainder dropped (solid) and kept (dashed).

    >>> len(nl.plot.truncation_error(nl.GammaProcess(1.0), 10).lines)
    2
    """
    ax = _axes(ax)
    levels = np.unique(np.geomspace(1, max_level, 40).round())
    for name, levy in (
        measures if isinstance(measures, Mapping) else {str(measures): measures}
    ).items():
        (line,) = ax.loglog(levels, moment_gap(levy, levels), label=name)
        ax.loglog(levels, moment_gap(levy, levels, remainder="keep"), "--", color=line.get_color())
    ax.set(
        xlabel="level (dashed: remainder kept)",
        ylabel="moment gap",
        ylim=(1e-5, None),
    )
    ax.legend(frameon=False)
    return ax
