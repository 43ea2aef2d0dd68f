"""Rows' scores and likelihoods at each draw, with the scores integrated out.

For numbers this is exact. An ordinal cell's likelihood is replaced by the normal one that matches its
moments, as in expectation propagation (Minka 2001), which errs far less than the draws do.
It is NumPy, since any number of rows may be asked about.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

# The first draw is passed over this many further times. Each later one starts from the one before.
FIRST_PASSES = 3
LOG_TWO_PI = np.log(2 * np.pi)


class FactorDraw(NamedTuple):
    """The columns' normal variables, on the scale of the data and the cutpoints."""

    means: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray

    @property
    def spreads(self) -> np.ndarray:
        return np.sqrt((self.loadings**2).sum(-1) + self.noise**2)


class Given(NamedTuple):
    """What a draw makes of some rows."""

    scores: np.ndarray
    # The mean and the standard deviation of each cell's normal variable, if the cell is a missing value.
    centres: np.ndarray
    spreads: np.ndarray
    log_likelihood: np.ndarray


def _between(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log probability, the mean and the variance of a standard normal variable within these."""
    is_mirrored = low + high > 0
    a, b = np.where(is_mirrored, -high, low), np.where(is_mirrored, -low, high)
    b = np.maximum(b, np.minimum(-30, b + 1e3))
    a = np.clip(a, -37, b - 1e-4)
    chance = special.ndtr(b) - special.ndtr(a)
    at_a, at_b = (np.exp(-(x**2 + LOG_TWO_PI) / 2) / chance for x in (a, b))
    mean = at_a - at_b
    variance = np.clip(1 + a * at_a - b * at_b - mean**2, 1e-6, 1.0)
    return np.log(chance), np.where(is_mirrored, -mean, mean), variance


def given_rows(
    y: np.ndarray, cutpoints: np.ndarray | None, draws: Iterable[FactorDraw]
) -> Iterator[Given]:
    is_seen = ~np.isnan(y)
    y = np.nan_to_num(y).astype(float)
    cuts = np.full((y.shape[1], 1), np.inf) if cutpoints is None else cutpoints
    is_level = is_seen & np.isfinite(cuts[:, 0])
    columns = np.nonzero(is_level)[1]
    levels = y[is_level].astype(int)
    edges = np.pad(np.minimum(cuts, 1e3), ((0, 0), (1, 1)), constant_values=(-1e3, 1e3))
    low = edges[columns, levels]
    high = edges[columns, levels + 1]
    # Each level stands in as a normal observation with this place, and this much further variance.
    _, y[is_level], blur = _between(low, high)
    blurs = np.zeros(y.shape)
    blurs[is_level] = blur / np.maximum(1 - blur, 1e-3)
    # Rows without levels or missing values share one matrix.
    is_alike = is_seen.all() and not is_level.any()

    def one_pass(draw: FactorDraw) -> Given:
        # A factor of one column is more noise there, and leaves the matrices smaller.
        is_used = np.count_nonzero(draw.loadings, 0) > 1
        loadings = draw.loadings[:, is_used]
        size = is_used.sum()
        noise = draw.noise**2 + (draw.loadings[:, ~is_used] ** 2).sum(1)
        weights = is_seen / (noise + blurs)
        offsets = y - draw.means
        pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
        own = weights[:1] if is_alike else weights
        precisions = np.eye(size) + (own @ pairs).reshape(len(own), size, size)
        covariances = np.linalg.inv(precisions)
        pulls = (weights * offsets) @ loadings
        means = (covariances @ pulls[..., None])[..., 0]
        fitted = means @ loadings.T
        variances = covariances.reshape(len(own), -1) @ pairs.T
        terms = np.where(is_seen, np.log(noise + blurs) + LOG_TWO_PI + weights * offsets**2, 0.0)
        logs = ((means * pulls).sum(1) - terms.sum(1) - np.linalg.slogdet(precisions)[1]) / 2
        if len(levels):
            # Each level's normal variable, given the row's other cells.
            weight = weights[is_level]
            offset = offsets[is_level]
            variance = variances[is_level]
            left = np.maximum(1 - variance * weight, 1e-9)
            centre = (fitted[is_level] - variance * weight * offset) / left + draw.means[columns]
            spread = np.sqrt(variance / left + noise[columns])
            log_chance, mean, shrunk = _between((low - centre) / spread, (high - centre) / spread)
            total = spread**2 + blurs[is_level]
            assumed = -(np.log(total) + LOG_TWO_PI + (y[is_level] - centre) ** 2 / total) / 2
            logs += np.bincount(np.nonzero(is_level)[0], log_chance - assumed, len(y))
            learned = np.maximum(1 - shrunk, 1e-3)
            y[is_level] = centre + spread * mean / learned
            blurs[is_level] = spread**2 * shrunk / learned
        scores = np.zeros((len(y), len(is_used)))
        scores[:, is_used] = means
        spreads = np.broadcast_to(np.sqrt(variances + noise), y.shape)
        return Given(scores, draw.means + fitted, spreads, logs)

    for number, draw in enumerate(draws):
        for _ in range(FIRST_PASSES if number == 0 and len(levels) else 0):
            one_pass(draw)
        yield one_pass(draw)
