"""NumPyro's NUTS, with a warm-up whose length need not be known when it is compiled.

The windows are those of Stan, as shares of the warm-up. NumPyro's own are fixed in advance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
    welford_covariance,
)

from numpyro_levy._arrays import HIGHEST, Numeric, as_float, float_info, select, take
from numpyro_levy.random.bits import split, standard_normal
from numpyro_levy.special.matrices import cholesky, invert_lower

FIRST_STEP_SIZE = 0.1
MAX_TREE_DEPTH = 10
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


class Trajectory(NamedTuple):
    point: Array
    accept_prob: Array
    diverging: Array
    energy: Array


def _momentum(key: Array, variances: Array) -> Array:
    standard = standard_normal(key, variances.shape[:1])
    if variances.ndim == 1:
        return standard / jnp.sqrt(variances)
    return jnp.matmul(standard, invert_lower(cholesky(variances)), precision=HIGHEST)


def nuts_step(
    key: Array, log_density: Callable[[Array], Array], point: Array, tuning: Tuning
) -> Trajectory:
    """One trajectory of Hoffman and Gelman's (2014) sampler.

    Most of a model's compilation is its gradient. So that the program holds it only once, a first
    tree of one step of size 0 finds the energy and the gradient at the start.
    """
    momentum_key, tree_key = split(key)
    momentum = _momentum(momentum_key, tuning.variances)
    leapfrog = velocity_verlet(lambda x: -log_density(x), euclidean_kinetic_energy)[1]

    def grow(start: IntegratorState, settings: tuple) -> tuple[IntegratorState, Trajectory]:
        step_size, depth = settings
        tree = build_tree(
            leapfrog,
            euclidean_kinetic_energy,
            start,
            tuning.variances,
            step_size,
            tree_key,
            max_tree_depth=(depth, MAX_TREE_DEPTH),
        )
        end = IntegratorState(tree.z_proposal, momentum, tree.z_proposal_pe, tree.z_proposal_grad)
        accept_prob = tree.sum_accept_probs / tree.num_proposals
        return end, Trajectory(end.z, accept_prob, tree.diverging, tree.z_proposal_energy)

    # Any true energy is below this one, so the first tree always takes its step.
    unknown = IntegratorState(point, momentum, as_float(1e30), jnp.zeros_like(point))
    settings = (tuning.step_size * np.arange(2), jnp.array([1, MAX_TREE_DEPTH]))
    return take(jax.lax.scan(grow, unknown, settings)[1], 1)
