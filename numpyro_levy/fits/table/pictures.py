"""A fit's clusters, described and drawn in the user's own columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy import plot
from numpyro_levy.files.frames import literal
from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.preprocess.columns import Column, modelled

# A profile shows the largest clusters, and the columns that differ most among them.
MAX_PROFILED_CLUSTERS = 10
MAX_PROFILED_COLUMNS = 40
# A plot's axes reach no further than this many standard deviations.
MAX_REACH = 12


def in_table_order(encoding: Encoding) -> list[tuple[Column, np.ndarray]]:
    """Each modelled column with its numbers in their own units, or with the codes of its levels."""
    return [
        (c, (c.numbers if c.is_numeric else c.encode)(encoding.frame[c.name]))
        for c in encoding.columns
        if c in modelled(encoding.columns)
    ]


def _cell(column: Column, values: np.ndarray) -> tuple[Any, float, float]:
    """The commonest level and its share, or the mean and the sd."""
    seen = values[~np.isnan(values)]
    if not len(seen):
        return None, np.nan, np.nan
    if column.is_numeric:
        mean = column.present(seen.mean()) if column.circle else seen.mean()
        return None, float(mean), seen.std()
    counts = np.bincount(seen.astype(int), minlength=len(column.levels))
    is_flag = set(column.levels) == {0, 1}  # The news of a flag is how often it is set.
    level = column.levels.index(1) if is_flag else counts.argmax()
    return column.levels[level], counts[level] / len(seen), np.nan


def describe_clusters(encoding: Encoding, labels: np.ndarray) -> pd.DataFrame:
    clusters = np.unique(labels)
    table: dict[Any, Any] = {
        "size" if "size" not in encoding.frame else "rows": np.bincount(labels)[clusters]
    }
    for column, values in in_table_order(encoding):
        cells = [_cell(column, values[labels == k]) for k in clusters]
        is_number = column.is_numeric
        table[column.name] = [
            mean if is_number or level is None else f"{level} ({mean:.0%})"
            for level, mean, _ in cells
        ]
    return pd.DataFrame(table, pd.Index(clusters, name="cluster"))


def cluster_rows(encoding: Encoding, labels: np.ndarray) -> dict[str, dict[str, float]]:
    rows = {}
    columns = in_table_order(encoding)
    for k in np.unique(labels):
        rows[f"cluster {k}"] = {"mean": np.mean(labels == k)}
        for column, values in columns:
            level, mean, sd = _cell(column, values[labels == k])
            name = f"cluster {k}: {column.name}" + ("" if level is None else f" = {level}")
            rows[name] = {"mean": mean, "sd": sd}
    return rows


def _profile(encoding: Encoding, labels: np.ndarray, ax: Any) -> Any:
    features = {}
    for column, values in in_table_order(encoding):
        if column.is_numeric:
            standard = column.standardize(values + 0.5 * (column.kind == "count"))
            reach = np.abs(standard[np.isfinite(standard)]).max(initial=1.0).clip(max=MAX_REACH)
            features[str(column.name)] = np.clip(standard, -reach, reach)
        # Of two levels, the second says it all.
        for code in range(len(column.levels) == 2, len(column.levels)):
            features[f"{column.name} = {column.levels[code]}"] = np.where(
                np.isnan(values), np.nan, values == code
            )
    table = pd.DataFrame(features)
    means = (
        ((table - table.mean()) / table.std()).groupby(labels).mean().iloc[:MAX_PROFILED_CLUSTERS]
    )
    sizes = np.bincount(labels)[means.index]
    telling = (means**2).mul(sizes, axis=0).sum().nlargest(MAX_PROFILED_COLUMNS).index
    means = means[[name for name in means if name in telling]]
    names = [f"{k}\n({size:,})" for k, size in zip(means.index, sizes, strict=True)]
    ax = plot.profiles(means.to_numpy().T, list(map(literal, means)), names, ax=ax)
    ax.set_xlabel("cluster (rows)")
    return ax


def plot_fit(
    encoding: Encoding,
    density: Callable[[np.ndarray, int], np.ndarray],
    labels: Callable[[], np.ndarray],
    ax: Any,
) -> Any:
    own = in_table_order(encoding)
    columns, data = [column for column, _ in own], [values for _, values in own]
    if len(columns) > 2 or not all(column.is_numeric for column in columns):
        return _profile(encoding, labels(), ax)
    axes = [_axis(column, values, 300 if len(own) == 1 else 70) for column, values in own]
    if len(columns) == 1:
        is_smooth = ~np.isnan(data[0]) & ~np.isin(data[0], columns[0].masses)
        curves = density(axes[0], 1000) * np.sum(~np.isnan(data[0])) / is_smooth.sum()
        ax = plot.density(axes[0], curves, data[0][is_smooth], ax=ax)
        if columns[0].masses:
            ax.set_title(f"without the values at {', '.join(f'{x:g}' for x in columns[0].masses)}")
    else:
        ax = plot.clusters(np.column_stack(data), labels(), ax=ax)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        heights = density(points, 50).mean(0).reshape(len(axes[0]), -1)
        plot.contours(axes[0], axes[1], heights, ax=ax)
        ax.set_ylabel(literal(columns[1].name))
    ax.set_xlabel(literal(columns[0].name))
    for column, axis in zip(columns, (ax.xaxis, ax.yaxis), strict=False):
        label_angles(column, axis)
    return ax


def label_angles(column: Column, axis: Any) -> None:
    """An angle is drawn along its opened circle, and labelled as the user has it."""
    if column.circle:
        axis.set_major_formatter(lambda x, _: f"{column.present(x):.3g}")


def _axis(column: Column, values: np.ndarray, size: int) -> np.ndarray:
    """Points over the bulk of the values, at which the column has a density."""
    ends = np.nanquantile(values, [0.001, 0.999], method="nearest")
    low, high = np.clip(ends, *column.unstandardize(np.array([-MAX_REACH, MAX_REACH])))
    points = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), size)
    points = np.unique(points.round()) if column.kind == "count" else points
    return points[column.is_possible(points) & ~np.isin(points, column.masses)]
