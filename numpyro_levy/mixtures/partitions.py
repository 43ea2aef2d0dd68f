"""Summaries of a sample of clusterings."""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy._checks import choice

MAX_DRAWS = 200
STARTS = 4
LOSSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "variation_of_information": lambda counts: xlogy(counts, counts),
    "binder": lambda counts: counts**2.0,
}


def _label_matrix(labels: Numeric) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.ndim != 2 or labels.size == 0 or labels.dtype.kind not in "iu":
        raise ValueError(
            f"labels has shape {labels.shape} and type {labels.dtype}: give integers, draws by "
            "observations, as cluster_labels does."
        )
    return labels


def coclustering(labels: Numeric, *, max_observations: int = 5000) -> np.ndarray:
    """The n by n matrix of P(label_i = label_j), from labels of shape (draws, n).

    More than `max_observations` are refused, since the matrix grows with n². Reference: Wade and
    Ghahramani (2018), Bayesian cluster analysis: point estimation and credible balls.

    >>> nl.coclustering([[0, 0, 1], [0, 1, 1]])[0].tolist()
    [1.0, 0.5, 0.0]
    """
    labels = _label_matrix(labels)
    n = labels.shape[1]
    if n > max_observations:
        raise ValueError(
            f"labels has {n:,} observations, more than max_observations = {max_observations:,}, and "
            f"the matrix would take {8e-9 * n * n:.1f} GB. Pass some columns, or raise the limit."
        )
    together = np.zeros((n, n))
    for row in labels:
        together += row[:, None] == row
    return together / len(labels)


class _Search:
    """Both losses are Σ f(n_k) - 2 E Σ f(n_kj) plus a constant, over cluster and overlap sizes."""

    def __init__(
        self, draws: np.ndarray, start: np.ndarray, f: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.f = f
        self.labels = start.copy()
        self.num_draws = len(draws)
        # One row of overlaps for each cluster of each draw. The last columns are spare clusters.
        self.rows = (draws + np.r_[0, np.cumsum(draws.max(1) + 1)[:-1]][:, None]).T
        width = start.max() + 4
        cells = (self.rows * width + start[:, None]).ravel()
        self.overlaps = np.bincount(cells, minlength=(self.rows.max() + 1) * width).reshape(
            -1, width
        )
        self.sizes = np.bincount(start, minlength=width)

    def _cost(self, sizes: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        return self.f(sizes) - 2 * self.f(overlaps).sum(0) / self.num_draws

    def loss(self) -> float:
        return self._cost(self.sizes, self.overlaps).sum()

    def move_points(self) -> None:
        gain = np.diff(self.f(np.arange(len(self.labels) + 1)))
        for i, rows in enumerate(self.rows):
            self.sizes[self.labels[i]] -= 1
            self.overlaps[rows, self.labels[i]] -= 1
            self.labels[i] = np.argmin(gain[self.sizes] - 2 * gain[self.overlaps[rows]].mean(0))
            self.sizes[self.labels[i]] += 1
            self.overlaps[rows, self.labels[i]] += 1

    def merge_clusters(self) -> None:
        for k in np.argsort(self.sizes):
            if self.sizes[k] == 0:
                continue
            apart = self._cost(self.sizes, self.overlaps)
            change = (
                self._cost(self.sizes + self.sizes[k], self.overlaps + self.overlaps[:, [k]])
                - apart
                - apart[k]
            )
            change[k] = 0
            if change[other := int(np.argmin(change))] < -1e-9:
                self.labels[self.labels == k] = other
                self.sizes[other] = self.sizes[other] + self.sizes[k]
                self.sizes[k] = 0
                self.overlaps[:, other] += self.overlaps[:, k]
                self.overlaps[:, k] = 0

    def descend(self) -> "_Search":
        previous = np.inf
        while (current := self.loss()) < previous - 1e-9:
            previous = current
            self.merge_clusters()
            self.move_points()
        return self


def by_size(labels: np.ndarray) -> np.ndarray:
    """Labels 0..K-1 from the largest cluster to the smallest, ties by first appearance."""
    _, first, dense, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[dense]


def best_clustering(labels: Numeric, loss: str = "variation_of_information") -> np.ndarray:
    """One clustering of small expected loss against labels of shape (draws, n).

    `loss` is the variation of information, 2 H(a, b) - H(a) - H(b), or ``"binder"``, the number of
    pairs on which two clusterings disagree. Points are moved and clusters merged until nothing
    improves, from the best of up to 200 draws and from one cluster. No n by n matrix is built.
    Cluster 0 is the largest. Reference: Dahl, Johnson and Müller (2022), Search algorithms and loss
    functions for Bayesian clustering.

    >>> nl.best_clustering([[0, 0, 1], [5, 5, 2], [0, 1, 2]]).tolist()
    [0, 0, 1]
    """
    f = LOSSES[choice("loss", loss, tuple(LOSSES))]
    draws = np.array([by_size(row) for row in thinned(_label_matrix(labels), MAX_DRAWS)])
    starts = sorted(thinned(draws, 50), key=lambda start: _Search(draws, start, f).loss())[:STARTS]
    searches = (_Search(draws, start, f).descend() for start in [*starts, np.zeros_like(draws[0])])
    return by_size(min(searches, key=_Search.loss).labels)
