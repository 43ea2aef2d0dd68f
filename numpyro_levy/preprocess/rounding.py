"""Rounded values, spread back over the intervals that they stand for.

Left tied, each value would become a spike of its own. No grid is assumed, so any step serves, as do
mixed precisions and stray values: a tied value reaches halfway to its nearest peer.
"""

from typing import Any

import numpy as np

# A peer is a value that is at least about this share as frequent. Rarer ones are more precise.
PEER_SHARE = 0.4
# A width counts as rounding only if this many tied values have one within a factor of 2 of it.
LEAST_ALIKE = 3
MAX_DECIMALS = 6
# A heap holds this share of the values, and this many times as many as nearly all of so many
# neighbours on each side.
HEAP_SHARE, HEAP_RATIO, HEAP_NEIGHBOURS = 0.05, 3.5, 6
# It stands for values within this many standard deviations. With too few there, it is a real group.
HEAP_REACH = 0.8
# A model's narrowest cluster blurs a standardised value by up to this much.
HEAP_BLUR = 0.04


def rounding_widths(values: np.ndarray) -> np.ndarray:
    """For each value, the width of its interval, or 0 if it is not taken as rounded."""
    distinct, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    widths = np.zeros(len(distinct))
    is_tied = counts > 1
    if len(distinct) <= LEAST_ALIKE:
        return widths[where]
    # Thresholds come in powers of 2, so that there are few searches however many values are tied.
    thresholds = np.maximum(2 ** np.round(np.log2(counts * PEER_SHARE)), 1 + (counts > 2))
    for threshold in np.unique(thresholds[is_tied]):
        peers = np.flatnonzero(counts >= threshold)
        gaps = np.r_[np.inf, np.diff(distinct[peers]), np.inf]
        is_due = is_tied[peers] & (thresholds[peers] == threshold)
        widths[peers[is_due]] = np.minimum(gaps[:-1], gaps[1:])[is_due]
    ranked = np.sort(widths[is_tied & np.isfinite(widths)])
    alike = np.searchsorted(ranked, 2.1 * ranked, "right") - np.searchsorted(ranked, ranked / 2.1)
    # A lone spike, such as a heap of zeros, takes the widest rounding that the others show.
    usual = np.r_[0.0, ranked[alike >= LEAST_ALIKE]]
    return usual[np.searchsorted(usual, widths, "right") - 1][where]


def rounded_like(drawn: np.ndarray, values: np.ndarray) -> np.ndarray:
    """New values as the column would record them: as a tied value that covers them, or to its decimals."""
    distinct, first = np.unique(values, return_index=True)
    exact = (d for d in range(MAX_DECIMALS + 1) if np.array_equal(distinct.round(d), distinct))
    found = drawn if (decimals := next(exact, None)) is None else drawn.round(decimals)
    widths = rounding_widths(values)[first]
    # Where two intervals overlap, the wider one wins, as a heap on whole numbers does over tenths.
    for width in np.unique(np.ceil(np.log2(widths[widths > 0]))):
        is_own = (widths > 2 ** (width - 1)) & (widths <= 2**width)
        tied = distinct[is_own]
        reach = widths[is_own] / 2
        nearest = np.searchsorted((tied[1:] + tied[:-1]) / 2, drawn)
        found = np.where(np.abs(drawn - tied[nearest]) <= reach[nearest], tied[nearest], found)
    return found


def heaps(values: np.ndarray) -> dict[float, np.ndarray]:
    """The values that are far more frequent than their neighbours, as guesses are.

    Each comes with those that it may stand for: the nearest outside the heaps, twice as many, or
    only itself.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 4 * HEAP_NEIGHBOURS:
        return {}
    is_large = (counts >= max(HEAP_SHARE * len(values), 10)) & (counts <= len(values) / 3)

    def usual(place: Any) -> float:
        near = counts[max(place - HEAP_NEIGHBOURS, 0) : place + HEAP_NEIGHBOURS + 1]
        return np.sort(near)[-3]

    places = [k for k in np.flatnonzero(is_large) if counts[k] >= HEAP_RATIO * usual(k)]
    others = values[~np.isin(values, distinct[places])]
    found = {}
    for heap, size in zip(distinct[places], counts[places], strict=True):
        nearest = others[np.argsort(np.abs(others - heap), kind="stable")[: 2 * size]]
        is_guess = abs(nearest[-1] - heap) <= HEAP_REACH * values.std()
        found[heap] = nearest if is_guess else np.array([heap])
    return found


def spread_heaps(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each value of a heap becomes one of those that it may stand for."""
    found = values.copy()
    for heap, nearest in heaps(values).items():
        size = np.sum(values == heap)
        found[values == heap] = rng.choice(nearest, size, replace=size > len(nearest))
    return found


def heaped_like(drawn: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For new values, which of the column's `values` each is recorded as, or -1 for itself.

    It undoes `spread_heaps`, so that new rows have the heaps in their true shares.
    """
    found = np.full(len(drawn), -1)
    spread = spread_heaps(values, rng)
    for heap, nearest in heaps(values).items():
        low = nearest.min() - HEAP_BLUR
        high = nearest.max() + HEAP_BLUR
        is_left = (drawn >= low) & (drawn <= high) & (found < 0)
        wanted = np.mean(values == heap) / np.mean((spread >= low) & (spread <= high))
        chance = wanted * np.sum((drawn >= low) & (drawn <= high)) / max(is_left.sum(), 1)
        found[is_left & (rng.random(len(drawn)) < chance)] = np.argmax(values == heap)
    return found
