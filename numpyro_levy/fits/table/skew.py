"""Whether a column is skewed within the clusters, or only because some cluster lies far out."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from numpyro_levy._arrays import thinned
from numpyro_levy.preprocess.columns import Column
from numpyro_levy.preprocess.kinds import ENOUGH_ROWS, log_gain, placed

MAX_CLUSTERS, ROUNDS, REFITS = 4, 25, 3
# The rough mixture sees no more of the table than this.
MAX_ROWS, MAX_COLUMNS = 2000, 20
# In standard deviations squared. It keeps a cluster from shrinking on to tied values.
LEAST_VARIANCE = 1e-4


def _log_joints(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Clusters by rows, under normal distributions with the moments that these shares of the rows give."""
    sizes = shares.sum(1) + 1e-9
    width = rows.shape[1]
    standard = (rows - rows.mean(0)) / rows.std(0)
    gaps = standard - (shares @ standard / sizes[:, None])[:, None]
    scatter = (shares[..., None] * gaps).mT @ gaps
    # A small cluster leans on the covariance that all share, by one row.
    shared = scatter.sum(0) / len(rows) + LEAST_VARIANCE * np.eye(width)
    factors = np.linalg.cholesky((scatter + shared) / (sizes + 1)[:, None, None])
    white = gaps @ np.linalg.inv(factors).mT
    heights = np.log(sizes / len(rows)) - np.log(np.diagonal(factors, 0, 1, 2)).sum(1)
    return heights[:, None] - (white**2).sum(2) / 2 - np.log(rows.std(0)).sum()


def _refitted(rows: np.ndarray, shares: np.ndarray, rounds: int) -> tuple[float, np.ndarray]:
    """The mean log density of a row, and the shares, after rounds of expectation and maximisation."""
    for _ in range(rounds):
        logs = _log_joints(rows, shares)
        shares = special.softmax(logs, 0)
    return special.logsumexp(logs, 0).mean(), shares


def _price(rows: np.ndarray) -> float:
    """What BIC asks of one more cluster, in nats a row."""
    size, width = rows.shape
    return (width + 1) * (width + 2) / 2 * np.log(size) / (2 * size)


def _rough_mixture(rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The fit of least BIC, from equal slices along the rows' chief axis."""
    chief = np.linalg.svd((rows - rows.mean(0)) / rows.std(0), full_matrices=False)[0][:, 0]
    places = np.argsort(np.argsort(chief * np.sign(np.sum(chief**3)))) / len(rows)
    starts = (np.eye(k)[(k * places).astype(int)].T for k in range(1, MAX_CLUSTERS + 1))
    found = (_refitted(rows, start, ROUNDS) for start in starts)
    return max(found, key=lambda fit: fit[0] - _price(rows) * len(fit[1]))


def _is_logged(column: Column) -> bool:
    return column.kind == "positive" and math.isinf(column.knee)


def _skewed_by_clusters(frame: pd.DataFrame, columns: list[Column]) -> list[Column]:
    smooth = [column for column in columns if column.is_numeric and column.kind != "count"]
    smooth = sorted(smooth, key=_is_logged, reverse=True)[:MAX_COLUMNS]
    rows = np.column_stack([column.encode(frame[column.name]) for column in smooth])
    # Sorted, so that the order of the rows changes nothing.
    rows = rows[np.lexsort(rows.T)]
    rows = thinned(rows[~np.isnan(rows).any(1)], MAX_ROWS)
    if len(rows) < ENOUGH_ROWS or not np.ptp(rows, axis=0).all():
        return []
    score, shares = _rough_mixture(rows)
    logged = list(filter(_is_logged, smooth))
    found = []
    for place, column in enumerate(logged):
        plain = rows.copy()
        logs = column.scale * rows[:, place]
        plain[:, place] = np.exp(logs)
        within = score - _refitted(plain, shares, REFITS)[0] - logs.mean() - np.log(column.scale)
        if within < min(log_gain(plain[:, place]) / 2, _price(rows)):
            found.append(column)
    # A logarithm among lines would bend the columns' relations, so the few follow the many.
    return logged if 2 * len(found) > len(logged) else found


def with_clusters_in_view(
    frame: pd.DataFrame, columns: list[Column], typed: Collection[Any]
) -> list[Column]:
    """A logarithm would draw a far cluster in, so a column loses it if it does not need it.

    That is so if most of its skew is gone within the clusters of a rough mixture, and what is left
    would not pay for a further cluster.
    """

    def plain(column: Column) -> Column:
        seen = column.numbers(frame[column.name].dropna())
        return placed(column, seen[~np.isnan(seen)], column.name not in typed, may_log=False)

    chosen = _skewed_by_clusters(frame, columns) if any(map(_is_logged, columns)) else []
    return [plain(column) if column in chosen else column for column in columns]
