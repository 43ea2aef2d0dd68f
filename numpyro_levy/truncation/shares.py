"""Expected shares of the total mass, by quadrature.

A ratio's mean follows from T^-p = ∫ u^(p-1) e^(-uT) du / Γ(p). Given the M-th arrival, T is a sum
of independent jumps whose Laplace transform is a running integral over earlier arrivals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, concretely_in_float64, to_float64
from numpyro_levy._checks import require
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.special.quadrature import along_first_axis

STEP = 0.02
ARRIVALS = np.exp(np.arange(-14, 17, STEP))


@jax.jit
def _profile(levy: LevyMeasure) -> Array:
    """Log jump, log dropped mean and log dropped variance at every arrival."""
    arrivals = along_first_axis(ARRIVALS, len(levy.batch_shape))
    log_jumps = levy.log_inverse_tail(arrivals)
    dropped = levy.log_dropped_cumulant(
        along_first_axis([1, 2], arrivals.ndim), log_jumps, arrivals
    )
    return jnp.concatenate([log_jumps[None], dropped]).reshape(3, len(ARRIVALS), -1)


class _Shares:
    """The quadrature for one measure."""

    def __init__(
        self, log_jump: np.ndarray, log_mean: np.ndarray, log_variance: np.ndarray
    ) -> None:
        self.log_jump, self.log_mean, self.log_variance = log_jump, log_mean, log_variance
        smallest_total = log_jump[np.isfinite(log_jump) & (ARRIVALS < 25)].min()
        low = -np.logaddexp(log_jump[0], log_mean[0]) - 12
        high = 4 - smallest_total
        self.log_u = np.linspace(low, high, int(min((high - low) / 0.4, 1000)))
        hits = -np.expm1(-self._times_u(log_jump)) * ARRIVALS[:, None]
        integral = hits[0] + STEP * (np.cumsum(hits, 0) - (hits + hits[0]) / 2)
        self.log_transform = np.log1p(-np.minimum(integral / ARRIVALS[:, None], 1 - 1e-16))

    def _times_u(self, log_values: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(log_values[:, None] + self.log_u, 300))

    def _mean(
        self, level: int, log_numerator: np.ndarray, log_known: np.ndarray, power: int
    ) -> float:
        log_weights = level * np.log(ARRIVALS) - ARRIVALS
        near = log_weights > log_weights.max() - 25
        weights = np.exp(log_weights[near] - log_weights.max())
        log_terms = log_numerator[near, None] + power * self.log_u - self._times_u(log_known[near])
        terms = np.exp(log_terms + (level - 1) * self.log_transform[near])
        return weights @ terms.sum(1) / weights.sum() * (self.log_u[1] - self.log_u[0])

    def last_jump(self, level: int) -> float:
        return self._mean(level, self.log_jump, self.log_jump, 1)

    def dropped_share(self, level: int) -> float:
        return self._mean(level, self.log_mean, np.logaddexp(self.log_jump, self.log_mean), 1)

    def dropped_squares(self, level: int) -> float:
        return self._mean(level, self.log_variance, np.logaddexp(self.log_jump, self.log_mean), 2)


def _shares(levy: LevyMeasure, limit: int | None = None) -> list[_Shares]:
    """One quadrature for each measure of the batch, or for `limit` evenly spaced ones."""
    with concretely_in_float64():
        profiles = np.moveaxis(np.asarray(_profile(to_float64(levy))), -1, 0)
    stride = 1 if limit is None else -(-len(profiles) // limit)
    return [_Shares(*profile) for profile in profiles[::stride]]


def relative_error_index(levy: LevyMeasure, truncation: Numeric) -> np.ndarray:
    """E[J_M / (J_1 + ... + J_M)], the last kept jump's share of the truncated sum.

    It understates the error of a truncation, and is here for comparison with :func:`moment_gap`.
    The result has shape ``truncation.shape + levy.batch_shape`` and about four digits. It is
    computed on the host. Reference: Arbel and Prünster (2017), equation 15.

    >>> round(float(nl.relative_error_index(nl.GammaProcess(1.0), 1)), 3)
    1.0
    """
    levels = np.asarray(truncation)
    require(
        (levels >= 1) & (levels <= 10**7), "truncation", levels, "choose a level from 1 to 10^7."
    )
    members = _shares(levy)
    values = [[member.last_jump(level) for member in members] for level in levels.ravel()]
    return np.reshape(values, levels.shape + levy.batch_shape)


def pair_level(
    levy: LevyMeasure,
    num_observations: int,
    max_pairs: float,
    max_level: int,
    group_pairs: float = 0.0,
) -> float:
    """The smallest level with at most `max_pairs` expected pairs of observations in dropped atoms.

    That number is n (n - 1) / 2 · E Σ_{k>M} p_k². Each of the `group_pairs`, which lie within one
    group of a hierarchy, adds up to E Σ_{k>M} p_k. The result is inf beyond `max_level`.
    """
    members = _shares(levy, limit=8)
    pairs = num_observations * (num_observations - 1) / 2

    def enough(level: int) -> bool:
        return all(
            pairs * member.dropped_squares(level)
            + (group_pairs and group_pairs * member.dropped_share(level))
            <= max_pairs
            for member in members
        )

    if not enough(max_level):
        return np.inf
    failing = 0
    passing = max_level
    while passing - failing > 1:
        middle = int(np.clip(np.sqrt(max(failing, 1) * passing), failing + 1, passing - 1))
        failing, passing = (failing, middle) if enough(middle) else (middle, passing)
    return passing
