"""Convergence diagnostics, for the quantities that have no labels.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). ArviZ computes the same, one
quantity at a time, which is too slow for a check that every fit makes on up to thousands of them.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

Draws = dict[str, np.ndarray]
MAX_R_HAT, LEAST_EFFECTIVE = 1.05, 100


class Diagnosis(NamedTuple):
    mean: float
    sd: float
    # The bulk effective sample size.
    ess: float
    r_hat: float
    ess_tail: float

    @property
    def least_ess(self) -> float:
        return float(np.minimum(self.ess, self.ess_tail))

    @property
    def has_converged(self) -> bool:
        return self.r_hat <= MAX_R_HAT and self.least_ess >= LEAST_EFFECTIVE

    @property
    def length_needed(self) -> float:
        """Roughly how many times as long the chains must be. R-hat² - 1 falls as 1 / length."""
        by_r_hat = (self.r_hat**2 - 1) / (MAX_R_HAT**2 - 1)
        return float(
            np.nan_to_num(np.maximum(by_r_hat, LEAST_EFFECTIVE / self.least_ess), nan=np.inf)
        )


# The helpers take arrays of quantities by chains by draws.


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata  # It is slow to import.

    ranks = rankdata(x.reshape(len(x), -1), axis=1)
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    between = x.mean(2).var(1, ddof=1)
    within = x.var(2, ddof=1).mean(1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])


def _effective_size(x: np.ndarray) -> np.ndarray:
    """By Geyer's (1992) initial monotone sequence."""
    length = x.shape[2]
    total = x[0].size
    padded = fft.next_fast_len(2 * length)
    spectrum = np.abs(fft.rfft(x - x.mean(2, keepdims=True), padded)) ** 2
    covariances = fft.irfft(spectrum.mean(1), padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (
        covariances[:, :1] + x.mean(2).var(1, ddof=1)[:, None]
    )
    correlations[:, 0] = 1.0
    num_pairs = max((length - 1) // 2, 1)
    even = correlations[:, : 2 * num_pairs : 2]
    pairs = even + correlations[:, 1 : 2 * num_pairs : 2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=1) & (
        np.arange(num_pairs) < num_pairs - 1
    )
    summed = np.where(is_summed, np.minimum.accumulate(pairs, axis=1), 0.0).sum(1)
    last = (np.arange(len(x)), is_summed.sum(1))
    time = -1 + 2 * summed + np.where(pairs[last] >= 0, even[last], np.maximum(even[last], 0))
    return np.where(np.ptp(x, (1, 2)) == 0, total, total / np.maximum(time, 1 / np.log10(total)))


def _diagnosed(x: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Quantities by the fields of a `Diagnosis`."""
    found = np.full((len(x), len(Diagnosis._fields)), np.nan)
    found[:, 0], found[:, 1] = x.mean((1, 2)), x.std((1, 2))
    if x.shape[2] < 4:
        return found
    halves = _halves(x)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
    ends = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
    found[:, 2] = _effective_size(scores)
    found[:, 3] = np.fmax(_r_hat(scores), _r_hat(folded))
    found[:, 4] = np.minimum(*(_effective_size(1.0 * (halves <= end)) for end in ends))
    is_constant = np.ptp(x, (1, 2)) == 0
    found[is_constant | np.isnan(x).any((1, 2)), 2:] = np.nan
    found[is_constant & is_whole, 2:] = (x[0].size, 1.0, x[0].size)
    return found


def diagnose(rows: Mapping[str, np.ndarray]) -> dict[str, Diagnosis]:
    """Each quantity's draws are shaped (chains, draws).

    A whole number that never changes has converged. Any other number that does not is stuck, and has NaN.
    """
    if not rows:
        return {}
    is_whole = np.array([np.asarray(x).dtype.kind in "biu" for x in rows.values()])
    with np.errstate(all="ignore"):
        found = _diagnosed(np.array(list(rows.values()), float), is_whole)
    return {name: Diagnosis(*own) for name, own in zip(rows, found.tolist(), strict=True)}


def as_records(rows: Mapping[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """The diagnoses as the rows of a summary."""
    return {name: own._asdict() for name, own in diagnose(rows).items()}


def measure_sites(names: Collection[str]) -> set[str]:
    """The jumps and the atoms, whose labels swap from draw to draw."""
    prefixes = [name.removesuffix("_log_jumps") for name in names if name.endswith("_log_jumps")]
    starts = tuple(f"{prefix}_{part}" for prefix in prefixes for part in ("log_jumps", "atoms"))
    return {name for name in names if name.startswith(starts)}


def label_free(samples: dict[str, Any], most_entries: int = 10) -> Draws:
    """Each entry of each small site but a measure's own, from draws grouped by chain."""
    labelled = measure_sites(samples)
    return {
        name + (str(list(index)) if index else ""): np.asarray(draws)[:, :, *index]
        for name, draws in sorted(samples.items())
        if name not in labelled and np.prod(draws.shape[2:]) <= most_entries
        for index in np.ndindex(draws.shape[2:])
    }


def pooled(draws: Draws) -> Draws:
    """Draws of all chains along one axis."""
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in draws.items()}
