"""In the user's own words, what sets a cluster or a row apart."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.table.data import Encoding
from numpyro_levy.mixtures.components import Components
from numpyro_levy.preprocess.columns import Column, modelled
from numpyro_levy.special.sums import cross_counts

# A column is named if it differs by this many standard deviations, and up to this many are.
LEAST_CONTRAST, MAX_NAMED = 0.4, 4
# A cell is named if it takes this many nats more from its row's density than such cells usually do.
LEAST_SURPRISE, TYPICAL_ROWS = 2.0, 50


def spelled(column: Column, value: Any) -> str:
    if not column.is_numeric:
        return str(column.levels[int(value)])
    if column.time or column.circle:
        return str(column.present(np.array(value)))[: 10 if column.time == "date" else None]
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _contrast(column: Column, own: np.ndarray, others: np.ndarray) -> tuple[float, str]:
    own, others = own[~np.isnan(own)], others[~np.isnan(others)]
    if not len(own) or not len(others):
        return 0.0, ""
    if column.is_numeric:
        size = abs(own.mean() - others.mean()) / (np.sqrt((own.var() + others.var()) / 2) + 1e-300)
        return (
            size,
            f"{column.name} {spelled(column, own.mean())} (others {spelled(column, others.mean())})",
        )
    shares = np.array(
        [np.bincount(x.astype(int), minlength=len(column.levels)) / len(x) for x in (own, others)]
    )
    # Cohen's h, which is on the scale of a difference in standard deviations.
    sizes = 2 * np.subtract(*np.arcsin(np.sqrt(shares)))
    level = shares[1].argmin() if len(column.levels) == 2 else sizes.argmax()
    text = f"{column.name} = {column.levels[level]} in {shares[0, level]:.0%} (others {shares[1, level]:.0%})"
    return abs(sizes[level]), text


def what_sets_apart(columns: list[tuple[Column, np.ndarray]], is_member: np.ndarray) -> str:
    found = sorted((_contrast(c, x[is_member], x[~is_member]) for c, x in columns), reverse=True)
    return "; ".join(text for size, text in found[:MAX_NAMED] if size >= LEAST_CONTRAST)


def stability(labels: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """For each cluster, its mean Jaccard overlap with the most like it in each draw (Hennig 2007)."""
    total = np.zeros(labels.max() + 1)
    for own in drawn:
        shared = cross_counts(labels, own - own.min(), (len(total), np.ptp(own) + 1))
        total += (shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1)).max(1)
    return total / len(drawn)


def strangest(
    encoding: Encoding, components: Components, table: pd.DataFrame, size: int
) -> pd.DataFrame:
    """On the standard scale, so that no column's units matter. A missing value counts as a typical cell."""
    from scipy.special import logsumexp

    def log_densities(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return logsumexp(components.log_density(rows, groups), 0)

    def cell_logs(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Each cell's log density given the rest of its row."""
        rest = logsumexp(components.without_each_cell(rows, groups), 0)
        return np.where(np.isnan(rows), np.nan, log_densities(rows, groups)[:, None] - rest)

    typical = tuple(thinned(x, TYPICAL_ROWS) for x in encoding.training_rows())
    cells = cell_logs(*typical)
    usual = np.nansum(cells, 0) / np.maximum((~np.isnan(cells)).sum(0), 1)

    def filled(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return log_densities(rows, groups) + np.isnan(rows) @ usual

    rows, groups = encoding.encode(table)
    surprises = np.median(filled(*typical)) - filled(rows, groups)
    chosen = np.argsort(-surprises, stable=True)[:size]
    columns = modelled(encoding.columns)
    reasons = []
    for row, excess in zip(chosen, usual - cell_logs(rows[chosen], groups[chosen]), strict=True):
        order = np.argsort(-np.nan_to_num(excess, nan=-np.inf))[:MAX_NAMED]
        names = (columns[k].name for k in order if excess[k] > LEAST_SURPRISE or k == order[0])
        reasons.append("; ".join(f"{x} = {table[str(x)].iloc[row]}" for x in dict.fromkeys(names)))
    return pd.DataFrame({"surprise": surprises[chosen], "because": reasons}, table.index[chosen])
