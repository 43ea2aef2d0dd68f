"""NumPyro's NUTS, with a warm-up whose length need not be known when it is compiled.

The windows are those of Stan, as shares of the warm-up. NumPyro's own are fixed in advance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging, welford_covariance

from numpyro_levy._arrays import HIGHEST, Numeric, as_float, float_info, select

FIRST_STEP_SIZE = 0.1
# The variances are learned from this share of the warm-up on, and are put to use at each later one.
WINDOWS = np.array([0.075, 0.15, 0.25, 0.45, 0.88])
LEAST_WINDOW = 15
# After the last window, the step size needs this many draws to settle.
LEAST_LAST_STRETCH = 10
# A metric that follows the curvature is renewed this often, until the last window but one ends.
CURVATURE_PERIOD = 8

_start_averaging, _average = dual_averaging()
_start_moments, _add_moment, _variances = welford_covariance()


class Tuning(NamedTuple):
    step_size: Array
    # A whole covariance matrix, if it follows the curvature.
    variances: Array
    averaging: Any
    moments: Any

    @classmethod
    def first(cls, size: int) -> "Tuning":
        step_size = as_float(FIRST_STEP_SIZE)
        averaging = _start_averaging(jnp.log(10 * step_size))
        return cls(step_size, jnp.ones(size), averaging, _start_moments(size))

    def stepped(self, shortfall: Array, sweep: Array, length: Numeric) -> "Tuning":
        """After one of `length` sweeps of warm-up, whose acceptance fell this short of its target."""
        averaging = _average(shortfall, self.averaging)
        log_step_size = jnp.where(sweep + 1 == length, averaging[1], averaging[0])
        step_size = jnp.clip(jnp.exp(log_step_size), float_info().tiny, float_info().max)
        return self._replace(step_size=step_size, averaging=averaging)

    def with_curvature(
        self, log_density: Callable[[Array], Array], point: Array, sweep: Array, length: Numeric
    ) -> "Tuning":
        """The covariance of the normal distribution that bends as the density does here, at most 1 wide."""

        def renewed() -> "Tuning":
            slope = jax.grad(log_density)
            rows = jax.lax.map(lambda x: jax.jvp(slope, (point,), (x,))[1], jnp.eye(len(point)))
            bends, axes = jnp.linalg.eigh(-rows)
            covariance = jnp.matmul(
                axes / jnp.maximum(jnp.abs(bends), 1), axes.T, precision=HIGHEST
            )
            fresh = Tuning.first(len(point))._replace(variances=covariance)
            return select(jnp.isfinite(covariance).all(), fresh, self)

        is_due = (sweep % CURVATURE_PERIOD == 0) & (sweep < WINDOWS[-2] * length)
        return jax.lax.cond(is_due, renewed, lambda: self)

    def with_spread(self, point: Array, sweep: Array, length: Numeric) -> "Tuning":
        """The variances of the draws in each window."""
        ends = (WINDOWS * length).astype(jnp.int32)
        moments = select(sweep >= ends[0], _add_moment(point, self.moments), self.moments)
        renewed = Tuning(
            self.step_size,
            _variances(moments, regularize=True)[0],
            _start_averaging(jnp.log(10 * self.step_size)),
            _start_moments(len(point)),
        )
        is_due = jnp.any(sweep == ends[1:]) & (moments[2] >= LEAST_WINDOW)
        is_due &= sweep + LEAST_LAST_STRETCH <= length
        return select(is_due, renewed, self._replace(moments=moments))


def nuts_step(
    key: Array, log_density: Callable[[Array], Array], point: Array, tuning: Tuning
) -> Any:
    """One trajectory of Hoffman and Gelman's (2014) sampler, as NumPyro's `HMCState`."""
    start, step = hmc(jax.jit(lambda x: -log_density(x)))
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "trajectory_length": None}
    fixed["dense_mass"] = tuning.variances.ndim == 2
    return step(start(point, 0, tuning.step_size, tuning.variances, rng_key=key, **fixed))
