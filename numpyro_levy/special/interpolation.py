"""Evaluate a smooth, costly function at very many points through a table that checks itself."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import HIGHEST, by_precision

# Below this many points, building the table costs more than it saves.
MIN_POINTS = 4096


def evaluate_in_bulk(function: Callable[[Array], Array], x: Array) -> Array:
    """function(x) by piecewise Chebyshev interpolation over the range of x.

    The table is compared with the function at every panel's edge, where such an interpolant is
    worst. If it is not right to working precision there, the function is evaluated directly.
    """
    if x.size < MIN_POINTS:
        return function(x)
    panels, order, tolerance = by_precision((256, 4, 2e-5), (512, 6, 2e-11))
    nodes = (1 - np.cos(np.pi * (np.arange(order) + 0.5) / order)) / 2
    low = lax.stop_gradient(x.min())
    width = lax.stop_gradient(x.max() - low) * (1.001 / panels) + 1e-6
    values = function(low + width * (np.arange(panels) + np.r_[0.0, nodes][:, None]))
    edge = values[0]
    # Differences from the edge keep the ill-conditioned monomial basis from losing digits.
    to_monomials = np.linalg.inv(np.vander(nodes, increasing=True))
    coefficients = jnp.matmul(to_monomials, values[1:] - edge, precision=HIGHEST)
    accurate = jnp.all(jnp.abs(coefficients[0]) <= tolerance * jnp.maximum(1, jnp.abs(edge)))
    coefficients = coefficients.at[0].add(edge)

    def look_up(x: Array) -> Array:
        position = (x - low) / width
        panel = jnp.clip(position.astype(jnp.int32), 0, panels - 1)
        result = jnp.zeros_like(x)
        for row in coefficients[::-1]:
            gathered = row.at[panel].get(mode="promise_in_bounds", wrap_negative_indices=False)
            result = result * (position - panel) + gathered
        return result

    return lax.cond(accurate, look_up, function, x)
