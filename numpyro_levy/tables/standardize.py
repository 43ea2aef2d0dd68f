"""From a user's table to data on which a default prior makes sense."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._arrays import as_array

# Standardised values are rounded to this grid. Changing the units moves them by far less, so the
# sampler then sees the very same numbers.
RESOLUTION = 2.0**-13
MAX_DISTANCE = 1e10


def numeric_table(y: Any) -> tuple[np.ndarray, list[str]]:
    """Rows by columns in double precision, and the columns' names."""
    import pandas as pd

    if not isinstance(y, pd.Series | pd.DataFrame):
        y = np.asarray(as_array(y)) if hasattr(y, "__array__") else np.array(y, dtype=object)
        if y.ndim not in (1, 2):
            raise ValueError(
                f"y has shape {y.shape}: give a vector, or a table with one row for each observation."
            )
        names = ["y"] if y.ndim == 1 else [f"y[:, {j}]" for j in range(y.shape[1])]
        y = pd.DataFrame(y, columns=names)
    table = y.to_frame(name="y" if y.name is None else y.name) if isinstance(y, pd.Series) else y
    if table.size == 0:
        raise ValueError(f"y is empty (shape {table.shape}): give at least two observations.")
    columns = []
    for name, column in table.items():
        if column.dtype.kind in "mMc":
            raise ValueError(
                f'Column "{name}" has type {column.dtype}: convert it to plain numbers.'
            )
        text = np.array(
            [not (pd.api.types.is_number(x) or x is None or x is pd.NA) for x in column]
            if column.dtype.kind == "O"
            else []
        )
        if text.any():
            row = int(text.argmax())
            raise ValueError(
                f'Column "{name}" holds text, such as {column.iloc[row]!r} in row {table.index[row]}: '
                "convert it to numbers or leave it out."
            )
        values = pd.to_numeric(
            column.astype(object) if column.dtype.kind == "O" else column
        ).to_numpy(float, na_value=np.nan)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise ValueError(
                f'Column "{name}" has a missing or infinite value ({values[row]}) in row '
                f"{table.index[row]}: remove that row or fill it in."
            )
        columns.append(values)
    return np.column_stack(columns), [str(name) for name in table.columns]


class Scaling(NamedTuple):
    """z = (y - centre) / scale, for each column."""

    centre: np.ndarray
    scale: np.ndarray
    names: list[str]

    @classmethod
    def of(cls, table: np.ndarray, names: list[str]) -> "Scaling":
        """The median, and the standard deviation of all but the far outliers."""
        centre, scales = np.median(table, axis=0), []
        for name, middle, column in zip(names, centre, table.T, strict=True):
            distance = np.abs(column - middle)
            if not distance.any():
                raise ValueError(
                    f'Column "{name}" is constant (every value is {middle:g}), so it has no scale '
                    "and no density. Leave it out, or give more observations."
                )
            reach = 10 * np.quantile(distance[distance > 0], 0.75, method="lower")
            scales.append(reach * np.std((column - middle)[distance <= reach] / reach) or reach)
            if distance.max() > MAX_DISTANCE * scales[-1]:
                raise ValueError(
                    f'Column "{name}" has the value {column[distance.argmax()]:g} at position '
                    f"{distance.argmax()}, over {MAX_DISTANCE:g} standard deviations from the rest. "
                    "If it is a code for a missing value, remove that row."
                )
        return cls(centre, np.array(scales), names)

    def apply(self, points: Any) -> np.ndarray:
        """A table that has the fitted columns' names is read by name, and any other by position."""
        given = {str(column): column for column in getattr(points, "columns", ())}
        if given.keys() & set(self.names) and len(set(self.names)) == len(self.names):
            if missing := [name for name in self.names if name not in given]:
                raise ValueError(
                    f"The points lack the columns {missing}: give all of {self.names}."
                )
            points = points[[given[name] for name in self.names]]
        points, size = np.asarray(as_array(points), float), len(self.scale)
        if size == 1:
            if points.ndim > 1 and points.size != max(points.shape):
                raise ValueError(f"The points have shape {points.shape}: give a vector.")
            return (points.reshape(-1) - self.centre) / self.scale
        if points.ndim != 2 or points.shape[1] != size:
            raise ValueError(
                f"The points have shape {points.shape}: give one row of {size} coordinates for each."
            )
        return (points - self.centre) / self.scale


def standardized(table: np.ndarray, scaling: Scaling, seed: int) -> np.ndarray:
    """The scaled data, with a heavily rounded column spread evenly over its rounding intervals.

    Left tied, each distinct value would become a spike of its own.
    """
    z = np.round((table - scaling.centre) / scaling.scale / RESOLUTION) * RESOLUTION
    for column, noise in zip(
        z.T, np.random.default_rng(seed).uniform(-0.5, 0.5, z.T.shape), strict=True
    ):
        distinct = np.unique(column)
        if 4 <= len(distinct) < len(column) / 2:
            gaps = np.diff(distinct)
            if np.mean(gaps < 1.1 * gaps.min()) >= 0.5:  # the values lie on a grid
                column += gaps.min() * noise
    return z[:, 0] if z.shape[1] == 1 else z
