"""Urns: the prior probability that a row joins each cluster, given all the other labels.

They run inside native loops. A *tally* is what an urn must remember while the rows move.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._native import Index, read, sum_by_label, write
from numpyro_levy.clustering.jumps import Jumps
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.special.elementary import quick_log


class FlatUrn(NamedTuple):
    """A cluster weighs its size less the discount."""

    # The log weight of a cluster of each size, and of a new one beside each number of others.
    log_masses: Array
    log_openings: Array

    @classmethod
    def of(cls, discount: Array, log_openings: Array, num_rows: int) -> "FlatUrn":
        sizes = np.arange(1.0, num_rows + 2)
        return cls(jnp.append(-jnp.inf, jnp.log(sizes - discount)), log_openings)

    @property
    def uniforms_per_row(self) -> int:
        return 2

    def tally(self, labels: Array, sizes: Array) -> None:
        return None

    def log_mass(self, size: Array) -> Array:
        """The part of a cluster's log weight that is the same for every row."""
        return read(self.log_masses, size.astype(jnp.int32).astype(Index))

    def log_in_group(self, tally: None, i: Array, first: Array, width: int, own: int = 0) -> float:
        return 0.0

    def log_opening(self, tally: None, old: Array, alone: Array, num_clusters: Array) -> Array:
        return read(self.log_openings, num_clusters - alone)

    def slot_for(self, tally: None, uniform: Array, chosen: Array, first_vacant: Array) -> Array:
        """The slot that a row takes. Choosing the first vacant one stands for choosing any such."""
        return chosen

    def moved(self, tally: None, i: Array, old: Array, new: Array, closes: Array) -> None:
        return None


class GroupTally(NamedTuple):
    # The rows of each group in each slot, group after group.
    counts: Array
    # The weight of each vacant slot, or 0, and the log of their sum.
    vacant: Array
    log_vacant: Array


class GroupUrn(NamedTuple):
    """A cluster weighs its rows in the row's own group, plus the groups' mass times its root share."""

    # That product, for each slot.
    pseudo_counts: Array
    members: Array
    num_groups: int

    @property
    def uniforms_per_row(self) -> int:
        return 3

    def _cell(self, i: Array, slot: Array) -> Array:
        return read(self.members, i).astype(Index) * Index(len(self.pseudo_counts)) + slot

    def tally(self, labels: Array, sizes: Array) -> GroupTally:
        size = len(self.pseudo_counts)
        cells = jnp.where(labels < 0, -1, self.members * size + labels)
        counts = sum_by_label(jnp.ones(len(labels)), cells, self.num_groups * size)
        vacant = jnp.where(sizes > 0, 0.0, self.pseudo_counts)
        return GroupTally(counts, vacant, jnp.log(vacant.sum()))

    def log_mass(self, size: Array) -> Array:
        return jnp.where(size > 0, 0.0, -jnp.inf)

    def log_in_group(
        self, tally: GroupTally, i: Array, first: Array, width: int, own: int = 0
    ) -> Array:
        """For `width` slots from the first, with `own` rows taken out of each."""

        def some(values: Array, start: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, start, width, allow_negative_indices=False)

        counts = some(tally.counts, self._cell(i, first)) - own
        return quick_log(counts + some(self.pseudo_counts, first))

    def log_opening(
        self, tally: GroupTally, old: Array, alone: Array, num_clusters: Array
    ) -> Array:
        with_own = jnp.logaddexp(tally.log_vacant, jnp.log(read(self.pseudo_counts, old)))
        return jnp.where(alone, with_own, tally.log_vacant)

    def slot_for(
        self, tally: GroupTally, uniform: Array, chosen: Array, first_vacant: Array
    ) -> Array:
        def advance(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            left, found = state
            weight = read(tally.vacant, slot)
            return left - weight, jnp.where((left >= 0) & (weight > 0), slot, found)

        start = (uniform * jnp.exp(tally.log_vacant), chosen)
        end = jnp.where(chosen == first_vacant, Index(len(tally.vacant)), Index(0))
        return lax.fori_loop(Index(0), end, advance, start)[1]

    def moved(
        self, tally: GroupTally, i: Array, old: Array, new: Array, closes: Array
    ) -> GroupTally:
        counts = tally.counts
        for cell, change in ((self._cell(i, old), -1), (self._cell(i, new), 1)):
            counts = write(counts, cell, read(counts, cell) + change)
        freed = jnp.where(closes, read(self.pseudo_counts, old), 0.0)
        vacant = write(write(tally.vacant, old, freed), new, jnp.zeros(()))
        return GroupTally(counts, vacant, jnp.log(vacant.sum()))


class FlatHalves(NamedTuple):
    """The flat urn for a split: two halves and their union, at the places 0, 1 and 2."""

    discount: Array
    log_opening: Array

    def divide(self, kept: Array, other: Array, share: Array, is_new: Array) -> tuple[None, float]:
        """A blank tally, and the log prior ratio of the split that the seating leaves out."""
        return None, 0.0

    def log_mass(self, tally: None, i: Array, place: Array, size: Array) -> Array:
        return jnp.where(size > 0, quick_log(size - self.discount), self.log_opening)

    def joined(self, tally: None, i: Array, place: Array) -> None:
        return None

    def accept(
        self,
        kept: Array,
        second: Array,
        share: Array,
        merges: Array,
        divides: Array,
        was_one: Array,
    ) -> "FlatHalves":
        return self


class GroupHalves(NamedTuple):
    """The groups' urn for a split. The root's jump is cut at a uniform share, so its total stays."""

    levy: GeneralizedGammaProcess
    root: Jumps
    # The log of the groups' mass over the root's total.
    log_scale: Array
    members: Array
    # Zeros, groups by places.
    blank: Array

    def _log_jumps(self, kept: Array, other: Array, share: Array, is_new: Array) -> Array:
        first, second = read(self.root.log_jumps, kept), read(self.root.log_jumps, other)
        whole = jnp.where(kept == other, first, jnp.logaddexp(first, second))
        first = jnp.where(is_new, whole + jnp.log(share), first)
        second = jnp.where(is_new, whole + jnp.log1p(-share), second)
        return jnp.where(np.arange(3) == 0, first, jnp.where(np.arange(3) == 1, second, whole))

    def divide(
        self, kept: Array, other: Array, share: Array, is_new: Array
    ) -> tuple[tuple[Array, Array], Array]:
        logs = self._log_jumps(kept, other, share, is_new)
        intensities = self.levy.log_intensity(logs) - logs
        log_ratio = intensities[0] + intensities[1] - intensities[2] + logs[2]
        return (
            self.blank.reshape(-1),
            jnp.maximum(jnp.exp(logs + self.log_scale), 1e-30),
        ), log_ratio

    def log_mass(self, tally: tuple[Array, Array], i: Array, place: Array, size: Array) -> Array:
        return quick_log(read(tally[0], 3 * read(self.members, i) + place) + read(tally[1], place))

    def joined(self, tally: tuple[Array, Array], i: Array, place: Array) -> tuple[Array, Array]:
        cell = 3 * read(self.members, i) + place
        return write(tally[0], cell, read(tally[0], cell) + 1), tally[1]

    def accept(
        self,
        kept: Array,
        second: Array,
        share: Array,
        merges: Array,
        divides: Array,
        was_one: Array,
    ) -> "GroupHalves":
        log_jumps, log_remainder, log_u = self.root
        logs = self._log_jumps(kept, jnp.where(was_one, kept, second), share, jnp.array(True))
        # The empty slot's own jump is still part of the measure, so it joins the remainder.
        displaced = jnp.where(divides & was_one, read(log_jumps, second), -jnp.inf)
        moved = write(log_jumps, second, jnp.where(merges, -jnp.inf, logs[1]))
        moved = write(moved, kept, jnp.where(merges, logs[2], logs[0]))
        log_jumps = jnp.where(merges | divides, moved, log_jumps)
        return self._replace(root=Jumps(log_jumps, jnp.logaddexp(log_remainder, displaced), log_u))
