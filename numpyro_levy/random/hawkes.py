"""The Hawkes process with exponential decay, with no rejected candidates (Dassios and Zhao 2013)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._native import natively, read, write
from numpyro_levy.random.bits import open_uniform

BLOCK = 16


def _advance(key: Array, parameters: tuple[Array, ...], record: Array) -> Array:
    baseline, branching, decay, length, excess = parameters
    paths = len(baseline)

    def block(state: tuple) -> tuple:
        t, excess, record, index = state
        # The baseline and the decaying excess each propose the next event, and the first wins.
        waits = -jnp.log(open_uniform(key, (BLOCK, 2, paths), index))

        def event(step: Array, state: tuple) -> tuple:
            t, excess, record = state
            immigrant, offspring = read(waits, step)
            share = decay * offspring / excess
            wait = jnp.minimum(
                immigrant / baseline, jnp.where(share < 1, -jnp.log1p(-share) / decay, jnp.inf)
            )
            return (
                t + wait,
                excess * jnp.exp(-decay * wait) + branching * decay,
                write(record, index * BLOCK + step, t + wait),
            )

        return *lax.fori_loop(0, BLOCK, event, (t, excess, record)), index + 1

    start = (jnp.zeros(paths), excess, record, 0)
    return lax.while_loop(
        lambda state: (state[0] < length).any() & (state[3] * BLOCK < len(record)), block, start
    )[2]


@jax.jit(static_argnums=2)
def hawkes_times(key: Array, parameters: tuple[Array, ...], max_events: int) -> tuple[Array, Array]:
    """Times from the window's start, shaped (paths, max_events), and which paths overflowed.

    `parameters` holds vectors: baseline, branching, decay, the window's length, and the intensity
    above the baseline at its start.
    """
    parameters = lax.stop_gradient(parameters)
    record = jnp.full(((max_events // BLOCK + 1) * BLOCK, len(parameters[0])), jnp.inf)
    record = natively(_advance, key, parameters, record)
    times = jnp.where(record >= parameters[3], jnp.inf, record)
    return times[:max_events].T, times[max_events] < jnp.inf
