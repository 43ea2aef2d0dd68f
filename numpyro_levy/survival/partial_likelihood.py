"""Cox's partial likelihood, for any number of strata at once.

It is the marginal likelihood under a gamma process on the baseline hazard's intensity, in the limit
of no concentration (Kalbfleisch 1978). Unlike a proper prior, it does not tie small strata together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class RiskSets(NamedTuple):
    """A walk back in time through each stratum, on which subjects join and leave the risk set."""

    subjects: np.ndarray
    # 1 where the subject joins, and -1 where the walk passes its entry.
    signs: np.ndarray
    is_first_of_stratum: np.ndarray
    # For each failure: its subject, the walk's last step at its time, and the share of the tied
    # failures that Efron (1977) takes to have come before it.
    failures: np.ndarray
    steps: np.ndarray
    shares: np.ndarray
    # The size of its risk set.
    sizes: np.ndarray

    @classmethod
    def of(
        cls, times: np.ndarray, failed: np.ndarray, entry: np.ndarray, strata: np.ndarray
    ) -> "RiskSets":
        late = np.flatnonzero(entry > 0)
        subjects = np.r_[np.arange(len(times)), late]
        moments = np.r_[times, entry[late]]
        signs = np.r_[np.ones(len(times)), -np.ones(len(late))]
        order = np.lexsort((-moments, strata[subjects]))
        subjects, moments, signs = subjects[order], moments[order], signs[order]
        is_first = np.diff(strata[subjects], prepend=-1) != 0
        starts = np.flatnonzero(is_first | (np.diff(moments, prepend=np.inf) != 0))
        places = np.flatnonzero(failed[subjects] & (signs > 0))
        steps = np.r_[starts[1:], len(order)][np.searchsorted(starts, places, "right") - 1] - 1
        ranks = np.arange(len(steps)) - np.searchsorted(steps, steps)
        shares = ranks / np.bincount(steps, minlength=1)[steps]
        joined = np.cumsum(signs)
        before = (joined - signs)[is_first][np.cumsum(is_first) - 1]
        sizes = (joined - before)[steps] - ranks
        return cls(subjects, signs, is_first, subjects[places], steps, shares, sizes)

    def _log_totals(self, risks: Array) -> Array:
        def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(right[1], 0, left[0]) + right[0], left[1] | right[1]

        changes = self.signs * risks[self.subjects]
        at_risk = lax.associative_scan(add, (changes, jnp.asarray(self.is_first_of_stratum)))[0]
        tied = jax.ops.segment_sum(risks[self.failures], self.steps, len(changes))[self.steps]
        return jnp.log(jnp.maximum(at_risk[self.steps], tied) - self.shares * tied)

    def log_likelihood(self, log_risks: Array) -> Array:
        """Less its value at equal risks, which would swamp float32."""
        risks = jnp.exp(jnp.clip(log_risks, -40, 40))
        return (jnp.log(risks[self.failures] * self.sizes) - self._log_totals(risks)).sum()

    def trends(
        self, x: np.ndarray, risks: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each covariate, how its Schoenfeld residuals correlate with the rank of their time.

        Under proportional hazards that is 0, with the standard error that comes second (Grambsch and
        Therneau 1994).
        """
        changes = (self.signs * risks[self.subjects])[:, None] * np.column_stack(
            [np.ones(len(x)), x]
        )[self.subjects]
        sums = np.cumsum(changes, 0)
        before = (sums - changes)[self.is_first_of_stratum][np.cumsum(self.is_first_of_stratum) - 1]
        at_risk = (sums - before)[self.steps]
        residuals = x[self.failures] - at_risk[:, 1:] / at_risk[:, :1]
        ordered = np.sort(times[self.failures])
        ranks = sum(
            np.searchsorted(ordered, times[self.failures], side) for side in ("left", "right")
        )[:, None]  # type: ignore[index]
        squares = residuals**2 + 1e-300
        centred = ranks - (ranks * squares).sum(0) / np.maximum(squares.sum(0), 1e-300)
        scale = np.sqrt((centred**2).sum(0) * squares.sum(0)) + 1e-100
        return (centred * residuals).sum(0) / scale, np.sqrt(
            (centred**2 * squares).sum(0)
        ) / scale + 1e-12
