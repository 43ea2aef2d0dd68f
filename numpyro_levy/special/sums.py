"""Sums by cluster that keep their digits in float32."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import HIGHEST, Numeric, array_module, as_float

# One running sum loses its digits after some thousand terms, so long ones are spread over lanes.
TERMS_PER_LANE = 4096
MAX_LANES = 64
# For this few clusters, a matrix product is faster than adding up every row's outer product.
MAX_BY_PRODUCT = 2
# With more clusters that holds for blocks of this many sorted rows, once the rows are this wide.
BLOCK_ROWS, LEAST_BLOCK_WIDTH = 128, 12


def cluster_sums(values: Array, labels: Array, num_clusters: int) -> Array:
    """The sum of the rows of `values` in each cluster. A row with the label -1 is left out."""
    if len(labels) <= TERMS_PER_LANE:
        return jax.ops.segment_sum(values, labels, num_clusters)
    lane = jnp.arange(len(labels), dtype=labels.dtype) % MAX_LANES
    sums = jax.ops.segment_sum(values, labels * MAX_LANES + lane, num_clusters * MAX_LANES)
    return sums.reshape(num_clusters, MAX_LANES, *values.shape[1:]).sum(1)


def cluster_sizes(labels: Array, num_clusters: int) -> Array:
    """The number of rows in each cluster, as floats."""
    return jax.ops.segment_sum(jnp.ones_like(labels), labels, num_clusters).astype(float)


class ClusterSummary(NamedTuple):
    """Sufficient statistics. `scatter` sums squared deviations, or their outer products."""

    sizes: Array
    means: Array
    scatter: Array


def _scatter_by_blocks(residual: Array, labels: Array, num_clusters: int) -> Array:
    """Each cluster's rows fill blocks of their own, so that a block is one matrix product."""
    labels = jnp.where(labels < 0, num_clusters, labels)
    order = jnp.argsort(labels)
    sizes = jnp.bincount(labels, length=num_clusters + 1)[:-1]
    blocks = -(-sizes // BLOCK_ROWS)
    places = jnp.arange(len(labels) // BLOCK_ROWS + num_clusters)
    owners = jnp.minimum(jnp.searchsorted(jnp.cumsum(blocks), places, "right"), num_clusters - 1)
    first_ranks = (places - (jnp.cumsum(blocks) - blocks)[owners]) * BLOCK_ROWS
    ranks = first_ranks[:, None] + jnp.arange(BLOCK_ROWS)
    rows = residual[order[(jnp.cumsum(sizes) - sizes)[owners, None] + ranks]]
    rows = jnp.where((ranks < sizes[owners, None])[:, :, None], rows, 0.0)
    products = jnp.einsum("bni,bnj->bij", rows, rows, precision=HIGHEST)
    return jax.ops.segment_sum(products, owners, num_clusters)


def summarize(
    y: Array, labels: Array, num_clusters: int, sums: Callable[..., Array] = cluster_sums
) -> ClusterSummary:
    """Two passes, so that no sum of squares cancels."""
    y = as_float(y)
    sizes = sums(jnp.ones_like(labels), labels, num_clusters).astype(float)
    divisor = jnp.maximum(sizes, 1).reshape((-1,) + (1,) * (y.ndim - 1))
    rough = sums(y, labels, num_clusters) / divisor
    residual = y - rough[labels]
    correction = sums(residual, labels, num_clusters) / divisor
    if y.ndim == 2 and num_clusters <= MAX_BY_PRODUCT:
        members = (labels == jnp.arange(num_clusters)[:, None])[:, :, None]
        scatter = jnp.einsum("kni,nj->kij", members * residual, residual, precision=HIGHEST)
        return ClusterSummary(sizes, rough + correction, scatter)
    is_large = y.ndim == 2 and y.shape[1] >= LEAST_BLOCK_WIDTH and len(y) > TERMS_PER_LANE
    if is_large and sums is cluster_sums:
        scatter = _scatter_by_blocks(residual, labels, num_clusters)
        return ClusterSummary(sizes, rough + correction, scatter)
    squares = residual**2 if y.ndim == 1 else residual[:, :, None] * residual[:, None, :]
    return ClusterSummary(sizes, rough + correction, sums(squares, labels, num_clusters))


def summarize_columns(table: Array, labels: Array, num_clusters: int) -> ClusterSummary:
    """`summarize` for each column on its own, without its NaN. Whole rows are added at a time."""
    is_seen = ~jnp.isnan(table)
    sizes = cluster_sums(is_seen.astype(jnp.int32), labels, num_clusters).astype(float)
    divisor = jnp.maximum(sizes, 1)
    rough = cluster_sums(jnp.where(is_seen, table, 0.0), labels, num_clusters) / divisor
    residual = jnp.where(is_seen, table - rough[labels], 0.0)
    correction = cluster_sums(residual, labels, num_clusters) / divisor
    return ClusterSummary(
        sizes, rough + correction, cluster_sums(residual**2, labels, num_clusters)
    )


def log_weighted_sum(log_weights: Array, log_terms: Array) -> Array:
    """log Σ_k weight_k term_k over the first axis."""
    return jax.nn.logsumexp(
        log_weights.reshape((-1,) + (1,) * (log_terms.ndim - 1)) + log_terms, axis=0
    )


def cross_counts(first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """On the host, how often each pair of labels occurs."""
    cells = first.astype(np.int64) * shape[1] + second
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def pick_rows(uniforms: Numeric, weights: Numeric, columns: Numeric = 0) -> Numeric:
    """For each uniform, a row of `weights` in proportion to its own of the `columns`, in NumPy or JAX."""
    xp = array_module(uniforms, weights)
    size = len(weights)
    sums = xp.cumsum(weights, axis=0)
    ladder = sums / xp.maximum(sums[-1], 1e-30) + xp.arange(weights.shape[1])
    return xp.clip(
        xp.searchsorted(ladder.T.reshape(-1), columns + uniforms) - columns * size, 0, size - 1
    )
