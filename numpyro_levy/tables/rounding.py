"""Rounded values, spread back over the intervals that they stand for.

Left tied, each value would become a spike of its own. No grid is assumed, so any step serves, as do
mixed precisions and stray values: a tied value reaches halfway to its nearest peer.
"""

import numpy as np

# A peer is a value that is at least about this share as frequent. Rarer ones are more precise.
PEER_SHARE = 0.4
# A width counts as rounding only if this many tied values have one within a factor of 2 of it.
LEAST_ALIKE = 3


def rounding_widths(values: np.ndarray) -> np.ndarray:
    """For each value, the width of its interval, or 0 if it is not taken as rounded."""
    distinct, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    widths, is_tied = np.zeros(len(distinct)), counts > 1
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
