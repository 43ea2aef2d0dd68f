"""A field's atoms as coordinates of a Hamiltonian move, with most labels summed out.

The points are put in random order, and each cluster's first point is its *anchor*. Given the anchors,
every other point independently joins the baseline or a cluster that was anchored before it (De Blasi
and Gil-Leyva, arXiv 2107.08380). So the labels sum out exactly, and the empty atoms stay integrated out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import as_float, select
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.fields.moves import AllocatedPattern, log_jump_integrals
from numpyro_levy.infer.block import Joint
from numpyro_levy.infer.model import Snapshot
from numpyro_levy.infer.slots import Slots
from numpyro_levy.random.basic import MAX_ADVANTAGE, choose_rows, log_gamma
from numpyro_levy.random.bits import open_uniform, split, standard_normal
from numpyro_levy.special.elementary import log1mexp
from numpyro_levy.special.quadrature import LOG_ZERO

# Step sizes may not depend on what moves. So they follow noisy copies of the loose clusters' log
# counts, and the move conditions on those. Less noise would tether the counts.
HINT_NOISE = 0.6
SIDES = {"lower_bound": 1, "upper_bound": -1}


class _Anchored(NamedTuple):
    """The clusters in the order of their anchors. The first few are *loose*: they trade points."""

    slots: Array
    is_occupied: Array
    # Loose clusters by points: who may join which.
    is_allowed: Array
    # The points of the loose clusters and of the baseline, and those of them that are no anchor.
    is_loose: Array
    is_free: Array
    # For each other point, its cluster's place in the order.
    places: Array
    # The anchor of each loose cluster, and the mean point of any other.
    pivots: Array

    @classmethod
    def draw(
        cls, key: Array, state: Slots, data: AllocatedPattern, room: int, num_loose: int
    ) -> "_Anchored":
        size = len(state.log_jumps)
        labels = state.labels
        present = data.weights > 0
        # Consecutive integers, since uniform draws can tie.
        turns = jnp.argsort(open_uniform(key, labels.shape)).astype(float)
        present_turns = jnp.where(present, turns, jnp.inf)
        firsts = jnp.full(size, jnp.inf).at[labels].min(present_turns, mode="drop")
        lateness, slots = lax.top_k(-firsts, room)
        is_occupied = lateness > -jnp.inf
        anchors = -lateness[:num_loose, None]
        places = jnp.full(size + 1, -1).at[slots].set(jnp.arange(room))[labels]
        is_loose = present & (places < num_loose)
        is_free = is_loose & ~(turns == anchors).any(0)
        is_allowed = (turns == anchors) | (is_free & (turns > anchors))
        anchor_places = as_float(data.places)[jnp.argmax(turns == anchors, axis=1)]
        pivots = data.centres(state)[slots].at[:num_loose].set(anchor_places)
        # The capacity that the clusters leave repeats the first one, which keeps the gradient finite.
        slots, pivots = select(is_occupied, (slots, pivots), (slots[0], pivots[:1]))
        return cls(slots, is_occupied, is_allowed, is_loose, is_free, places, pivots)


class _Offsets(NamedTuple):
    """Locations as offsets from some pivots, in units of the kernel's scale, so that they follow it.

    Within about a scale of a bound of the base, a softplus bends the line so that it stays inside.
    """

    pivots: Array
    scale: Array
    # Each bound with the direction in which the support lies from it.
    bounds: list[tuple[Array, int]]

    @classmethod
    def at(cls, data: AllocatedPattern, pivots: Array) -> "_Offsets":
        support = unwrap(data.request.base.parts[""]).support
        found = [(getattr(support, name, None), sign) for name, sign in SIDES.items()]
        bounds = [(jnp.ravel(as_float(bound)), sign) for bound, sign in found if bound is not None]
        return cls(pivots, as_float(data.field.scale), bounds)

    def of(self, locations: Array) -> Array:
        offsets = (locations - self.pivots) / self.scale
        for bound, sign in self.bounds:
            offsets += sign * log1mexp(jnp.minimum(sign * (bound - locations) / self.scale, -1e-6))
        return offsets

    def locations(self, offsets: Array) -> tuple[Array, Array]:
        """Also the log Jacobian of each."""
        bent = offsets
        log_slopes = jnp.log(self.scale) + jnp.zeros_like(offsets)
        for bound, sign in self.bounds:
            log_share = jax.nn.log_sigmoid(sign * (offsets + (self.pivots - bound) / self.scale))
            bent = bent - sign * log_share
            log_slopes = log_slopes + log_share
        if len(self.bounds) == 2:
            log_slopes += log1mexp((self.bounds[0][0] - self.bounds[1][0]) / self.scale)
        return self.pivots + self.scale * bent, log_slopes.sum(1)


def anchored_joint(
    key: Array,
    state: Slots,
    now: Snapshot,
    pattern: Callable[[Snapshot], AllocatedPattern],
    room: int,
    num_loose: int,
) -> Joint:
    """The coordinates are the atoms' offsets, and for the loose ones log(jump · (rate + exposure)).

    That is about the log of the atom's number of points, whatever the hyperparameters are.
    """
    order_key, jump_key, hint_key = split(key, 3)
    first = pattern(now)
    order = _Anchored.draw(order_key, state, first, room, num_loose)
    atoms = state.atoms[order.slots]
    sizes = first.sizes(state)[order.slots]
    is_loose = jnp.arange(room) < num_loose
    shapes = jnp.maximum(sizes, 1) - first.tilted(atoms).discount
    log_counts = log_gamma(jump_key, shapes[:num_loose])
    hints = log_counts + HINT_NOISE * standard_normal(hint_key, log_counts.shape)

    def atoms_at(data: AllocatedPattern, offsets: Array) -> tuple[Array, Array]:
        locations, log_jacobians = _Offsets.at(data, order.pivots).locations(offsets)
        return locations.reshape(atoms.shape), log_jacobians

    def logits(data: AllocatedPattern, atoms: Array, log_counts: Array) -> tuple[Array, Array]:
        """Of the loose clusters and of the baseline, for each point."""
        log_jumps = log_counts - jnp.log(data.tilted(atoms).rate)[:num_loose]
        each = log_jumps[:, None] + data.log_kernel(atoms[:num_loose])
        baseline = jnp.where(order.is_free, data.log_baseline, LOG_ZERO)
        return jnp.where(order.is_allowed, each, LOG_ZERO), baseline

    # Each point's sum is taken relative to its largest term at the start.
    reference = jnp.where(order.is_loose, jnp.vstack(logits(first, atoms, log_counts)).max(0), 0.0)

    def log_density(snapshot: Snapshot, point: tuple[Array, Array]) -> Array:
        data = pattern(snapshot)
        log_counts = point[1]
        atoms, of_atoms = atoms_at(data, point[0])
        base = data.request.base
        tilted = data.tilted(atoms)
        padding = (0, room - num_loose)
        of_loose = tilted.log_intensity(jnp.pad(log_counts, padding) - jnp.log(tilted.rate))
        of_loose -= jnp.pad(((log_counts - hints) / HINT_NOISE) ** 2 / 2, padding)
        of_atoms += jnp.where(is_loose, of_loose, log_jump_integrals(tilted, sizes))
        of_atoms += jnp.where(base.contains(atoms), base.log_prob(atoms), -jnp.inf)
        rates = jnp.exp(logits(data, atoms, log_counts)[0] - reference).sum(0)
        unit = jnp.exp(jnp.minimum(-reference, MAX_ADVANTAGE))
        rates += order.is_free * data.field.baseline * unit
        of_points = jnp.where(
            order.is_loose,
            jnp.log(jnp.where(order.is_loose, rates, 1.0)),
            data.log_kernel(atoms[order.places], data.places),
        )
        return (
            jnp.where(order.is_occupied, of_atoms, 0.0).sum()
            + jnp.where(data.weights > 0, of_points, 0.0).sum()
            + data.log_fixed_part()
            - data.laplace_exponent()
        )

    def restore(key: Array, snapshot: Snapshot, point: tuple[Array, Array]) -> Slots:
        data = pattern(snapshot)
        size = len(state.log_jumps)
        atoms = atoms_at(data, point[0])[0]
        drawn = choose_rows(key, jnp.vstack(logits(data, atoms, point[1])), reference)
        labels = jnp.append(order.slots[:num_loose], size)[drawn].astype(state.labels.dtype)
        occupied = jnp.where(order.is_occupied, order.slots, size)
        return state._replace(
            labels=jnp.where(order.is_loose, labels, state.labels),
            atoms=state.atoms.at[occupied].set(atoms, mode="drop"),
        )

    offsets = _Offsets.at(first, order.pivots).of(first.field.locations(atoms))
    # A cluster's points, and its anchor or its hint besides, each add about 1 to a precision.
    counts = jnp.append(jnp.exp(hints) + 1.5, sizes[num_loose:])
    scales = (
        jnp.broadcast_to((order.is_occupied / jnp.sqrt(counts))[:, None], offsets.shape),
        (order.is_occupied / jnp.sqrt(counts + HINT_NOISE**-2))[:num_loose],
    )
    return Joint((offsets, log_counts), scales, log_density, restore)
