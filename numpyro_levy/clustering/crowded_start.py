"""A start for data with dozens of clusters, which splits of one cluster at a time would never reach.

Too many clusters from k-means are merged by Ward's (1963) rule. All of it is matrix products.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from numpyro_levy._arrays import HIGHEST, as_float
from numpyro_levy.clustering.start import NUM_SEEDS, Start, nearest_seeds
from numpyro_levy.clustering.state import Problem
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.special.sums import cluster_sizes

# In many dimensions k-means++ needs about three seeds for each cluster before it has found them all.
MOST_SEEDS, ROWS_PER_SEED = 256, 12
LLOYD_PASSES = 6


def _nearest(points: Array, centres: Array, is_used: Array) -> Array:
    closeness = jnp.matmul(points, centres.T, precision=HIGHEST) - (centres**2).sum(1) / 2
    return jnp.where(is_used, closeness, -jnp.inf).argmax(1).astype(jnp.int32)


def _centres(points: Array, labels: Array, size: int) -> tuple[Array, Array]:
    sizes = cluster_sizes(labels, size)
    return jax.ops.segment_sum(points, labels, size) / jnp.maximum(sizes, 1)[:, None], sizes


def _refined(points: Array, labels: Array, size: int) -> Array:
    def relabel(_: Array, labels: Array) -> Array:
        centres, sizes = _centres(points, labels, size)
        return _nearest(points, centres, sizes > 0)

    return lax.fori_loop(0, LLOYD_PASSES, relabel, labels)


def _merged(points: Array, labels: Array, size: int, room: int) -> Array:
    """Two partitions on Ward's path: the best by BIC for round clusters, and the one with a few."""
    centres, sizes = _centres(points, labels, size)
    num_points, width = points.shape

    def merge(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        centres, sizes, parents, squares = state
        count = jnp.sum(sizes > 0)
        score = xlogy(sizes, sizes).sum() - num_points * width / 2 * jnp.log(squares)
        score -= count * (width + 1) / 2 * np.log(num_points)
        products = jnp.matmul(centres, centres.T, precision=HIGHEST)
        distances = jnp.diagonal(products)[:, None] + jnp.diagonal(products) - 2 * products
        weights = sizes[:, None] * sizes / jnp.maximum(sizes[:, None] + sizes, 1)
        costs = jnp.where(jnp.triu(weights > 0, 1), weights * distances, jnp.inf)
        kept, gone = jnp.divmod(costs.argmin().astype(jnp.int32), size)
        total = sizes[kept] + sizes[gone]
        joined = (sizes[kept] * centres[kept] + sizes[gone] * centres[gone]) / total
        merged = (
            centres.at[kept].set(joined),
            sizes.at[kept].set(total).at[gone].set(0.0),
            jnp.where(parents == gone, kept, parents),
            squares + costs.min(),
        )
        is_due = count > NUM_SEEDS
        following = jax.tree.map(lambda new, old: jnp.where(is_due, new, old), merged, state)
        return following, (jnp.where(count <= room, score, -jnp.inf), parents)

    squares = ((points - centres[labels]) ** 2).sum() + 1e-6 * points.size
    start: tuple[Array, ...] = (centres, sizes, jnp.arange(size, dtype=jnp.int32), squares)
    scores, parents = lax.scan(merge, start, length=size - NUM_SEEDS + 1)[1]
    return parents[jnp.stack([scores.argmax(), len(scores) - 1])][:, labels]


@dataclasses.dataclass(frozen=True)
class ManyOr:
    """The many clusters of k-means, if the model itself prefers those to a dozen. Otherwise `usual`."""

    usual: Start

    def __call__(self, key: Array, problem: Problem) -> Array:
        rows, capacity = problem.rows, problem.capacity
        row_key, seed_key = split(fold_in(key, 1))
        features = rows.features()
        features = (features - features.mean(0)) / jnp.maximum(features.std(0), 1e-20)
        size = min(MOST_SEEDS, len(features) // ROWS_PER_SEED)
        shares = open_uniform(row_key, (size * ROWS_PER_SEED,)) + np.arange(size * ROWS_PER_SEED)
        points = features[(shares * (len(features) / len(shares))).astype(jnp.int32)]
        labels = _refined(points, nearest_seeds(seed_key, points, None, size), size)

        def for_all_units(labels: Array) -> tuple[Array, Array]:
            centres, sizes = _centres(points, _refined(points, labels, size), size)
            ranks = jnp.cumsum(sizes > 0, dtype=jnp.int32) - 1
            found = ranks[_nearest(features, centres, sizes > 0)]
            counts = cluster_sizes(found, capacity.room)
            log_prior = gammaln(jnp.maximum(counts, 1)).sum()
            return found, as_float(
                rows.base.log_evidence(rows.summarize(found, capacity.room)).sum() + log_prior
            )

        most = 3 * capacity.room // 4
        (many, few), scores = lax.map(for_all_units, _merged(points, labels, size, most))
        is_crowded = (many.max() > few.max()) & (scores[0] > scores[1])
        return lax.cond(
            is_crowded, lambda: many, lambda: self.usual(key, problem).astype(jnp.int32)
        )
