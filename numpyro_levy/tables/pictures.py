"""A fit's clusters, described and drawn in the user's own columns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_levy import plot
from numpyro_levy.tables.columns import Column, modelled
from numpyro_levy.tables.record import Record

if TYPE_CHECKING:
    import pandas as pd

# A profile shows the largest clusters, and the columns that differ most among them.
MAX_PROFILED_CLUSTERS = 10
MAX_PROFILED_COLUMNS = 40
# A plot's axes reach no further than this many standard deviations.
MAX_REACH = 12


def _in_table_order(record: Record) -> list[tuple[Column, np.ndarray]]:
    """Each modelled column with its encoded values, as they were given."""
    wanted = modelled(record.columns)
    return [(c, c.encode(record.frame[c.name])) for c in record.columns if c in wanted]


def _cell(column: Column, values: np.ndarray) -> tuple[Any, float, float]:
    """The commonest level and its share, or the mean and the sd."""
    seen = values[~np.isnan(values)]
    if not len(seen):
        return None, np.nan, np.nan
    if column.kind == "number":
        return None, column.decode(seen).mean(), column.scale * seen.std()
    counts = np.bincount(seen.astype(int))
    return column.levels[counts.argmax()], counts.max() / len(seen), np.nan


def describe_clusters(record: Record, labels: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    clusters = np.unique(labels)
    table: dict[Any, Any] = {
        "size" if "size" not in record.frame else "rows": np.bincount(labels)[clusters]
    }
    for column, values in _in_table_order(record):
        cells = [_cell(column, values[labels == k]) for k in clusters]
        is_number = column.kind == "number"
        table[column.name] = [
            mean if is_number or level is None else f"{level} ({mean:.0%})"
            for level, mean, _ in cells
        ]
    return pd.DataFrame(table, pd.Index(clusters, name="cluster"))


def cluster_rows(record: Record, labels: np.ndarray) -> dict[str, dict[str, float]]:
    rows, columns = {}, _in_table_order(record)
    for k in np.unique(labels):
        rows[f"cluster {k}"] = {"mean": np.mean(labels == k)}
        for column, values in columns:
            level, mean, sd = _cell(column, values[labels == k])
            name = f"cluster {k}: {column.name}" + ("" if level is None else f" = {level}")
            rows[name] = {"mean": mean, "sd": sd}
    return rows


def _profile(record: Record, labels: np.ndarray, ax: Any) -> Any:
    import pandas as pd

    features = {}
    for column, values in _in_table_order(record):
        if column.kind == "number":
            features[str(column.name)] = np.clip(values, -MAX_REACH, MAX_REACH)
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
    names = [f"{k}\n{size:,} rows" for k, size in zip(means.index, sizes, strict=True)]
    return plot.profiles(means.to_numpy().T, list(means), names, ax=ax)


def plot_fit(
    record: Record,
    density: Callable[[np.ndarray, int], np.ndarray],
    labels: Callable[[], np.ndarray],
    ax: Any,
) -> Any:
    columns = modelled(record.columns)
    if len(columns) > 2 or any(column.kind != "number" for column in columns):
        return _profile(record, labels(), ax)
    data, axes = [], []
    for column, values in _in_table_order(record):
        ends = np.nanquantile(values, [0.001, 0.999], method="nearest")
        low, high = column.decode(np.clip(ends, -MAX_REACH, MAX_REACH))
        margin = 0.1 * (high - low)
        axes.append(np.linspace(low - margin, high + margin, 300 if len(columns) == 1 else 70))
        data.append(column.decode(values))
    if len(columns) == 1:
        ax = plot.density(axes[0], density(axes[0], 1000), data[0][~np.isnan(data[0])], ax=ax)
    else:
        ax = plot.clusters(np.column_stack(data), labels(), ax=ax)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        plot.contours(axes[0], axes[1], density(points, 50).mean(0).reshape(70, 70), ax=ax)
        ax.set_ylabel(str(columns[1].name))
    ax.set_xlabel(str(columns[0].name))
    return ax
