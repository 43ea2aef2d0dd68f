"""The two units around which a cluster is split, or whose clusters are merged."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.sums import cluster_sizes

# The side of a unit that is in neither cluster.
OUTSIDE = -1


class Pair(NamedTuple):
    """Two units and their clusters. The first unit's cluster keeps its slot."""

    kept: Array
    other: Array
    is_first: Array
    is_second: Array
    is_member: Array

    @classmethod
    def draw(cls, key: Array, labels: Array) -> "Pair":
        n = len(labels)
        first, step = (open_uniform(key, (2,)) * np.array([n, n - 1])).astype(jnp.int32)
        return cls.of(labels, jnp.minimum(first, n - 1), (first + 1 + jnp.minimum(step, n - 2)) % n)

    @classmethod
    def of(cls, labels: Array, first: Array, second: Array) -> "Pair":
        anchors = (jnp.arange(len(labels)) == first, jnp.arange(len(labels)) == second)
        # Masked sums, not indexing, keep sharded labels where they are.
        kept, other = (jnp.where(at, labels, 0).sum(dtype=labels.dtype) for at in anchors)
        return cls(kept, other, *anchors, ((labels == kept) | (labels == other)) & (labels >= 0))

    @property
    def is_split(self) -> Array:
        return self.kept == self.other

    @property
    def is_free(self) -> Array:
        return self.is_member & ~self.is_first & ~self.is_second

    def sides(self, goes_second: Array) -> Array:
        """0, 1 or OUTSIDE for each unit, with the two anchors on their own sides."""
        is_second = self.is_second | (self.is_free & goes_second)
        return jnp.where(self.is_member, is_second, OUTSIDE).astype(jnp.int32)


class Split(NamedTuple):
    """The two layouts between which a move chooses. One of them is the present one."""

    pair: Pair
    sides: Array
    # The slot of side 1, and whether the move can be made at all.
    second: Array
    is_possible: Array
    apart: Array
    together: Array

    @classmethod
    def of(cls, pair: Pair, sides: Array, labels: Array, num_slots: int) -> "Split":
        sizes = cluster_sizes(labels, num_slots)
        spare = jnp.argmin(sizes).astype(labels.dtype)
        second = jnp.where(pair.is_split, spare, pair.other)
        is_possible = (~pair.is_split | (sizes[spare] == 0)) & (pair.kept >= 0) & (pair.other >= 0)
        apart, together = (jnp.where(sides == 1, slot, labels) for slot in (second, pair.kept))
        return cls(pair, sides, second, is_possible, apart, together)

    @property
    def slots(self) -> Array:
        """Those of sides 0 and 1."""
        return jnp.stack([self.pair.kept, self.second])

    def decide(self, key: Array, log_split: Array) -> tuple[Array, Array]:
        """Whether to accept, and the labels that follow.

        `log_split` is the log acceptance ratio of the split, whichever way the proposal goes.
        """
        is_split = self.pair.is_split
        accepted = jnp.log(open_uniform(key, ())) < jnp.where(is_split, log_split, -log_split)
        accepted &= self.is_possible
        return accepted, jnp.where(accepted == is_split, self.apart, self.together)
