"""Covariates on one even grid over a pattern's box, from rasters or from values at scattered places."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._checks import finite_data
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.preprocess.columns import as_numbers

# The cells along an axis of the grid, and the places from which a cell's value is interpolated.
MAX_CELLS, SCATTERED_CELLS, NEIGHBOURS = 128, 64, 4


class Covariates(NamedTuple):
    names: list[Any]
    # The grid's axes, and then the covariates, each with mean 0 and sd 1.
    values: np.ndarray
    scales: np.ndarray


def _centres(shape: tuple[int, ...]) -> np.ndarray:
    """Of the cells of the unit box."""
    return (np.array(list(np.ndindex(shape))) + 0.5) / shape


def _interpolated(places: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By Shepard's (1968) inverse squared distances. A gap is no place."""
    from scipy.spatial import KDTree

    is_seen = ~np.isnan(values)
    nearest = list(range(1, min(NEIGHBOURS, is_seen.sum()) + 1))
    distances, which = KDTree(places[is_seen]).query(targets, nearest)
    weights = 1 / (distances + 1e-9 * np.ptp(targets)) ** 2
    return (weights * values[is_seen][which]).sum(1) / weights.sum(1)


def _from_rasters(rasters: Mapping, size: int) -> tuple[tuple[int, ...], dict[Any, tuple]]:
    arrays = {name: np.asarray(x, float) for name, x in rasters.items()}
    if bad := [name for name, x in arrays.items() if x.ndim != size or np.isinf(x).any()]:
        raise ValueError(
            f"The covariate {bad[0]!r} has shape {arrays[bad[0]].shape}: give finite values on an even grid "
            f"over the window's box, with {size} axes in the order of the points' columns."
        )
    shape = tuple(np.max([x.shape for x in arrays.values()], 0))
    return shape, {name: (_centres(x.shape), x.ravel()) for name, x in arrays.items()}


def _from_table(
    table: Any, names: list[Any], to_box: Callable
) -> tuple[tuple[int, ...], dict[Any, tuple]]:
    coordinates = names if set(names) <= set(table.columns) else list(table.columns[: len(names)])
    cells = np.asarray(finite_data("covariates", table[coordinates]), float)
    places = to_box(cells)
    if not (np.abs(places - 0.5) <= 0.5).all(1).any():
        raise ValueError(
            f"No row of covariates lies in the window: give {coordinates} as the points have them."
        )
    shape = tuple(len(np.unique(x)) for x in cells.T)
    is_grid = np.prod(shape) <= 2 * len(cells)
    found = {n: (places, as_numbers(n, x)) for n, x in table.drop(columns=coordinates).items()}
    return shape if is_grid else (SCATTERED_CELLS,) * len(names), found


def read_covariates(
    source: Any, names: list[Any], to_box: Callable, sides: np.ndarray
) -> Covariates:
    """`names` are the coordinates', and `to_box` takes rows of those into the unit box."""
    source = to_pandas(source)
    if hasattr(source, "columns"):
        shape, found = _from_table(source, names, to_box)
    else:
        shape, found = _from_rasters(
            source if isinstance(source, Mapping) else {"covariate": source}, len(names)
        )
    if not found:
        raise ValueError(
            f"covariates has only the coordinates: give {names}, and then the values there."
        )
    if bad := [name for name, (_, x) in found.items() if len(np.unique(x[~np.isnan(x)])) < 2]:
        raise ValueError(f"The covariate {bad[0]!r} is constant or empty. Leave it out.")
    shape = tuple(np.minimum(shape, MAX_CELLS).tolist())
    values = np.column_stack(
        [_interpolated(at * sides, x, _centres(shape) * sides) for at, x in found.values()]
    )
    scales = np.where(values.std(0) > 0, values.std(0), 1.0)
    return Covariates(list(found), ((values - values.mean(0)) / scales).reshape(*shape, -1), scales)
