"""One Hamiltonian move for the general sites and a block's variables together.

A hyperparameter that the block's state pins down can move only as far as that state follows it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from numpyro_levy._arrays import PyTree, select
from numpyro_levy.random.bits import open_uniform, split, standard_normal

# Together they carry a field's kernel scale across its posterior, which is some five times wider
# than its distribution given the allocation. Step sizes are in such conditional standard deviations.
NUM_STEPS, FIRST_STEP_SIZE, MAX_STEP_SIZE = 15, 0.3, 0.7
# Warm-up steers the step size towards this acceptance rate.
TARGET_ACCEPTANCE, LEARNING_RATE = 0.75, 0.1


def hamiltonian_step(
    key: Array,
    log_density: Callable[[PyTree], Array],
    point: PyTree,
    scales: PyTree,
    step_size: Array,
) -> tuple[PyTree, Array]:
    """Hamiltonian Monte Carlo (Duane and others 1987). Returns the point and the probability of acceptance.

    NumPyro's integrator would compile the gradient twice, and that is most of a field's compilation.
    """
    momentum_key, uniform_key = split(key)
    start, unravel = ravel_pytree(point)
    jitter, test = open_uniform(uniform_key, (2,))
    steps = step_size * (0.7 + 0.6 * jitter) * ravel_pytree(scales)[0]
    first_momentum = standard_normal(momentum_key, start.shape)

    def leapfrog(state: tuple[Array, Array], shares: Array) -> tuple[tuple, Array]:
        position = state[0] + shares[0] * steps * state[1]
        value, gradient = jax.value_and_grad(lambda x: log_density(unravel(x)))(position)
        return (position, state[1] + shares[1] * steps * gradient), value

    # The first pass only evaluates the start. It and the last give the momentum half a kick.
    shares = jnp.array([(0.0, 0.5), *[(1.0, 1.0)] * (NUM_STEPS - 1), (1.0, 0.5)])
    (end, momentum), values = lax.scan(leapfrog, (start, first_momentum), shares)
    log_ratio = values[-1] - values[0] + (first_momentum**2 - momentum**2).sum() / 2
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return unravel(select(test < chance, end, start)), chance


def adapted_step_size(step_size: Array, chance: Array) -> Array:
    return jnp.minimum(
        step_size * jnp.exp(LEARNING_RATE * (chance - TARGET_ACCEPTANCE)), MAX_STEP_SIZE
    )
