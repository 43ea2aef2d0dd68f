"""Sums by cluster that keep their digits in float32."""

import jax
import jax.numpy as jnp
from jax import Array

# One running sum loses its digits after some thousand terms, so long ones are spread over lanes.
TERMS_PER_LANE = 4096
MAX_LANES = 64


def cluster_sums(values: Array, labels: Array, num_clusters: int) -> Array:
    """The sum of the rows of `values` in each cluster."""
    if len(labels) <= TERMS_PER_LANE:
        return jax.ops.segment_sum(values, labels, num_clusters)
    lane = jnp.arange(len(labels), dtype=labels.dtype) % MAX_LANES
    sums = jax.ops.segment_sum(values, labels * MAX_LANES + lane, num_clusters * MAX_LANES)
    return sums.reshape(num_clusters, MAX_LANES, *values.shape[1:]).sum(1)


def cluster_sizes(labels: Array, num_clusters: int) -> Array:
    """The number of rows in each cluster, as floats."""
    return jax.ops.segment_sum(jnp.ones_like(labels), labels, num_clusters).astype(float)


def cluster_means(values: Array, labels: Array, sizes: Array) -> Array:
    """The mean of each cluster, and 0 for an empty one."""
    divisor = jnp.maximum(sizes, 1).reshape((-1,) + (1,) * (values.ndim - 1))
    return cluster_sums(values, labels, len(sizes)) / divisor
