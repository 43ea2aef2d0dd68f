"""Many draws of a mean and an inverse-Wishart covariance, side by side."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._native import read
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split, standard_normal

# A smaller gamma draw would give a covariance past the largest float.
LEAST_LOG_GAMMA = -30.0


def bartlett_diagonal(log_gammas: Array) -> Array:
    return jnp.sqrt(2 * jnp.exp(jnp.maximum(log_gammas, LEAST_LOG_GAMMA)))


@jax.jit
def draw_atoms(key: Array, loc: Array, scale: Array, half_freedoms: Array, trils: Array) -> Array:
    """For each row of the arguments, a mean above the Cholesky factor X of its covariance.

    X solves X A = tril, with A Bartlett's factor. The draws lie along the last axis while it is
    solved column by column, which is several times faster than a library call for each matrix.
    """
    normal_key, gamma_key = split(key)
    count, size = half_freedoms.shape
    diagonal = bartlett_diagonal(log_gamma(gamma_key, half_freedoms.T))
    normals = standard_normal(normal_key, (size * (size + 1) // 2, count))
    places = np.arange(size)[:, None, None]

    def solve(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        # Row j of A has j normal draws, and the one after them goes to the mean.
        row = lax.dynamic_slice_in_dim(normals, j * (j + 1) // 2, size)
        columns, offsets = state
        column = read(state[0], j) / read(diagonal, j)
        columns -= jnp.where(places < j, row[:, None], 0) * column
        return (jnp.where(places == j, column, columns), offsets + read(row, j) * column), None

    start = (trils.T, jnp.zeros_like(diagonal))
    columns, offsets = lax.scan(solve, start, jnp.arange(size), reverse=True)[0]
    means = loc + (offsets / jnp.sqrt(scale)).T
    return jnp.concatenate([means[:, None], columns.T], axis=1)
