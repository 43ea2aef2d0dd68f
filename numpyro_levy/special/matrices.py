"""Factorisations of many matrices, a few at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

# From about twice this many operations, JAX spreads a batch of factorisations over the CPU's threads
# and waits for them. With few cores, two such batches at once can wait for each other for ever.
MAX_BATCH_WORK = 100_000


def _in_small_batches(function: Callable[[Array], Array], matrices: Array) -> Array:
    *batch, _, size = matrices.shape
    limit = max(MAX_BATCH_WORK // size**3, 1)
    if math.prod(batch) <= limit:
        return function(matrices)

    def on_cpu(matrices: Array) -> Array:
        flat = matrices.reshape(-1, size, size)
        return jax.lax.map(function, flat, batch_size=limit).reshape(matrices.shape)

    return jax.lax.platform_dependent(matrices, cpu=on_cpu, default=function)


def cholesky(matrices: Array) -> Array:
    return _in_small_batches(jnp.linalg.cholesky, matrices)


def invert_lower(lowers: Array) -> Array:
    def invert(lower: Array) -> Array:
        eye = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
        return solve_triangular(lower, eye, lower=True)

    return _in_small_batches(invert, lowers)
