"""Whether the values within each state of a path have an order in time, which the model denies."""

import numpy as np

SHUFFLES = 4


def _residual_ranks(y: np.ndarray, covariates: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Within each state, centred ranks of what a regression leaves, so that no heavy tail counts."""
    found = np.zeros(len(y))
    for state in np.unique(path):
        own = path == state
        x = np.column_stack([covariates[own], np.ones(own.sum())])
        left = y[own] - x @ np.linalg.lstsq(x, y[own], rcond=None)[0]
        found[own] = (np.argsort(np.argsort(left)) + 0.5) / own.sum() - 0.5
    return found


def _statistics(ranks: np.ndarray, stays: np.ndarray) -> tuple[float, float]:
    """The correlation with the step before, and the share of the variance in the stays' own slopes."""
    total = np.sum(ranks**2) + 1e-12
    sizes = np.bincount(stays)
    times = np.arange(len(ranks)) - (np.cumsum(sizes) - (sizes + 1) / 2)[stays]
    slopes = np.bincount(stays, times * ranks) ** 2 / np.maximum(np.bincount(stays, times**2), 0.5)
    return np.sum(ranks[1:] * ranks[:-1] * (np.diff(stays) == 0)) / total, slopes.sum() / total


def order_in_time(
    y: np.ndarray,
    covariates: np.ndarray,
    sequences: np.ndarray,
    paths: np.ndarray,
    usable: np.ndarray,
) -> list[tuple[float, np.ndarray]]:
    """For both statistics, its mean over the paths, and its values once each state's steps are shuffled."""
    random = np.random.default_rng(0)
    observed = []
    shuffled = []
    for path, is_used in zip(paths, usable, strict=True):
        path, ranks = path[is_used], _residual_ranks(y[is_used], covariates[is_used], path[is_used])
        is_new = np.diff(path, prepend=-1).astype(bool) | np.diff(
            sequences[is_used], prepend=-1
        ).astype(bool)
        stays = np.cumsum(is_new) - 1
        by_state = np.argsort(path, stable=True)
        observed.append(_statistics(ranks, stays))
        for _ in range(SHUFFLES):
            ranks[by_state] = ranks[np.lexsort((random.random(len(path)), path))]
            shuffled.append(_statistics(ranks, stays))
    return list(zip(np.mean(observed, 0), np.transpose(shuffled), strict=True))
