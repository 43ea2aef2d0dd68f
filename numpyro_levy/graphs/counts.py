"""Poisson counts, as a graph needs them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, float_info
from numpyro_levy.infer import policy
from numpyro_levy.random.bits import fold_in, open_uniform, split, standard_normal

# Up to this mean a count is found by inversion, whose loop needs no further random numbers.
MAX_INVERTED = 30.0
TERMS_PER_STEP = 8
# Past this mean JAX's Poisson sampler loses its digits in float32, and the distribution is as good as normal.
MAX_EXACT = 1e5
MAX_AT_A_TIME = 2**15


def poisson_counts(key: Array, means: Array) -> Array:
    large = jnp.round(means + jnp.sqrt(means) * standard_normal(key, means.shape))
    words = jax.random.key_data(key).reshape(-1)[
        :2
    ]  # JAX draws Poisson counts with this generator alone.
    small = jax.random.poisson(
        jax.random.wrap_key_data(words, impl="threefry2x32"), jnp.minimum(means, MAX_EXACT)
    )
    return jnp.where(means > MAX_EXACT, large, small)


def positive_counts(key: Array, means: Array) -> Array:
    """Poisson counts given that each is at least 1."""
    size = policy.pairs_at_a_time(means.size)
    batches = jnp.pad(means.reshape(-1), (0, -means.size % size)).reshape(-1, size)
    found = lax.map(lambda x: _positive_counts(*x), (split(key, len(batches)), batches))
    return found.reshape(-1)[: means.size].reshape(means.shape)


def _positive_counts(key: Array, means: Array) -> Array:
    means, uniforms = jnp.maximum(means, 1e-20), open_uniform(key, means.shape)

    def by_first_event() -> Array:
        left = means + jnp.log1p(uniforms * jnp.expm1(-means))
        return 1 + poisson_counts(fold_in(key, 1), jnp.maximum(left, 0.0))

    def add_terms(state: tuple[Array, ...]) -> tuple[Array, ...]:
        counts, term, left = state
        for _ in range(TERMS_PER_STEP):
            # Rounding can leave a little of the uniform over for ever.
            left = jnp.where((counts > means) & (term < 0.01 * float_info().eps), 0.0, left - term)
            counts += left > 0
            term = term * means / counts
        return counts, term, left

    def by_inversion() -> Array:
        start: tuple[Array, ...] = (jnp.ones(means.shape), means / jnp.expm1(means), uniforms)
        return lax.while_loop(lambda state: jnp.any(state[2] > 0), add_terms, start)[0]

    return lax.cond(jnp.all(means < MAX_INVERTED), by_inversion, by_first_event)


def over_units(counts: Array, visit: Callable[..., PyTree], found: PyTree, size: int) -> PyTree:
    """Fold visit(batch, cells, ranks, found) over the units that a vector counts, `size` at a time.

    `ranks` numbers each cell's units from 0. Past the last unit, the cell is len(counts).
    """
    ends = jnp.cumsum(counts.astype(jnp.int32), dtype=jnp.int32)
    size = min(size, MAX_AT_A_TIME)

    def step(batch: Array, found: PyTree) -> PyTree:
        units = batch * size + jnp.arange(size, dtype=jnp.int32)
        cells = jnp.searchsorted(ends, units, side="right", method="scan_unrolled")
        return visit(batch, cells, units - (ends - counts.astype(jnp.int32))[cells], found)

    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), step, found)
