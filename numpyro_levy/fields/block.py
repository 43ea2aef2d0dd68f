"""The block of a Poisson field: which models its moves account for, and its sizes."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy.core.crm import remainder_spread
from numpyro_levy.distributions.point_processes.patterns import points_in_box
from numpyro_levy.distributions.wrappers import unmask, unwrap
from numpyro_levy.fields import moves
from numpyro_levy.fields.areas import AreaCounts
from numpyro_levy.fields.joint import anchored_joint
from numpyro_levy.fields.moves import AllocatedPattern
from numpyro_levy.fields.poisson_field import CellCounts, PoissonField, field_of
from numpyro_levy.fields.turn_block import offer_turns
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Block, Context, Declined, Joint, Move, Options, Terms, offers
from numpyro_levy.infer.measure_block import MeasureBlock, claim_measure
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.infer.slots import Slots
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.special.quadrature import LOG_ZERO
from numpyro_levy.special.sums import log_weighted_sum

# The Hamiltonian move lets this share of the expected clusters trade points. They hold most of them.
LOOSE_SHARE = 0.75
# The clusters that are provided for when the prior's expectation is traced.
TRACED_CLUSTERS = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class FieldBlock(MeasureBlock):
    is_located: bool
    # The number of cells, if the data are counts.
    num_cells: int
    # The number of points that are allocated one by one, or None if counts are shared out whole.
    num_points: int | None
    num_loose: int = 0

    def pattern(self, snapshot: Snapshot) -> AllocatedPattern:
        site = snapshot.sites[self.likelihoods[0]]
        request = snapshot.requests[self.name]
        law = unwrap(site["fn"])
        if not self.num_cells:
            points, present, _ = points_in_box(law.as_rows(site["value"]), law.low, law.high)
            return AllocatedPattern(request, law, points, as_float(present), None)
        field = law.field
        counts = as_float(law.check(site["value"])).reshape(-1)
        half_width = (field.high - field.low) / np.array(law.event_shape) / 2
        grid = np.stack(np.unravel_index(np.arange(self.num_cells), law.event_shape), -1)
        centres = as_float(field.low + (2 * grid + 1) * half_width)
        if self.num_points is None:
            return AllocatedPattern(request, field, centres, counts, half_width)
        places = jnp.repeat(
            centres, counts.astype(jnp.int32), 0, total_repeat_length=self.num_points
        )
        present = as_float(jnp.arange(self.num_points) < counts.sum())
        return AllocatedPattern(
            request, field, places, present, half_width, counts.sum() > self.num_points
        )

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        site = snapshot.sites[self.likelihoods[0]]
        return ~jnp.all(unwrap(site["fn"]).support(site["value"]))

    def data(self, state: Slots, context: Context) -> AllocatedPattern:
        return self.pattern(context.snapshot)._replace(iteration=context.iteration)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        data = self.pattern(snapshot)
        g = self.measure_at(snapshot, values)
        atoms, log_masses = g.stored_atoms, g.log_jumps
        if self.keep:
            if self.is_located:
                g.log_spread = remainder_spread(data.request, atoms, log_masses)
            pool, log_shares = g.pool()
            atoms = jnp.concatenate([atoms, pool])
            log_masses = jnp.append(log_masses, g.log_remainder + log_shares)
        smooth = log_weighted_sum(jnp.maximum(log_masses, LOG_ZERO), data.log_kernel(atoms))
        log_rates = jnp.logaddexp(smooth, data.log_baseline)
        total = jnp.where(data.weights > 0, data.weights * log_rates, 0.0).sum()
        expected = (jnp.exp(log_masses) * data.exposure(atoms)).sum()
        return {self.likelihoods: total + data.log_fixed_part() - expected}

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        data = self.pattern(snapshot)
        levy = data.request.typical_levy()
        exposure = data.exposure(data.request.base.pool(32))
        return {
            "levy": levy,
            "exposure": exposure.mean(),
            "clusters": levy.laplace_exponent(exposure).mean(),
            "points": data.weights.sum(),
        }

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        levy, exposure, total = found["levy"], found["exposure"], found["points"]
        tilted = None if levy is None or exposure is None else levy.tilt(exposure)
        level = self.matched_level(levy, tilted, self.is_located)
        expected = TRACED_CLUSTERS if found["clusters"] is None else float(found["clusters"])
        num_points = self.num_points
        if (
            self.num_cells
            and total is not None
            and total <= policy.POINTS_PER_CELL * self.num_cells
        ):
            num_points = max(int(total), 1)
        room = options.max_clusters or int(3 * expected + 64)
        room = max(1, room if num_points is None else min(num_points, room))
        num_active = max(level, min(room + 16, options.max_clusters or int(expected + 48)))
        num_slots = room + (num_active if self.keep else level)
        num_loose = min(room, int(LOOSE_SHARE * expected) + 1)
        size = num_points or 0
        is_worth_it = policy.MIN_JOINT_POINTS <= size <= policy.MAX_JOINT_PAIRS / num_loose
        return dataclasses.replace(
            self,
            num_points=num_points,
            room=room,
            moves_jointly=self.moves_jointly and is_worth_it,
            num_loose=num_loose,
            num_slots=num_slots,
            num_active=num_active if self.keep else num_slots,
            num_filled=num_slots if self.keep else level,
            overflow_message=self.describe_overflow(room, num_active),
        )

    def start(self, key: Array, snapshot: Snapshot) -> Slots:
        data = self.pattern(snapshot)
        atoms = as_float(data.request.base.sample(key, (self.num_slots,)))
        nearest = jnp.argmax(data.log_kernel(atoms[: -(-self.room // 3)]), axis=0)
        labels = jnp.where(data.weights > 0, nearest, self.num_slots).astype(jnp.int32)
        latent = {"arrivals": jnp.zeros(self.num_slots)}
        if self.num_points is None:
            latent["counts"] = data.weights * (labels == jnp.arange(self.num_slots + 1)[:, None])
        return Slots.first(labels, atoms, self.num_slots, 0.0, 0.0)._replace(latent=latent)

    def resumptions(self) -> tuple[Move, ...]:
        fresh = Move("fresh_allocation", partial(moves.fresh_allocation, keep=self.keep))
        return (fresh,) if self.is_nested else ()

    def moves(self) -> tuple[Move, ...]:
        return (
            Move("centred_atoms", moves.centred_atoms),
            Move("sliced_atoms", moves.sliced_atoms),
        )

    def marginal(self, state: Slots, now: Snapshot) -> Callable[[Snapshot], Array]:
        all_sizes = self.pattern(now).sizes(state)
        # Empty slots are integrated out. The capacity that the clusters leave repeats one of them.
        is_occupied = all_sizes[:-1] > 0
        slots = jnp.nonzero(is_occupied, size=self.room, fill_value=jnp.argmax(is_occupied))[0]
        is_counted = jnp.arange(self.room) < is_occupied.sum()
        atoms = state.atoms[slots]
        sizes = all_sizes[slots]

        def log_fit(data: AllocatedPattern) -> Array:
            if self.num_points is None:
                counts = state.latent["counts"][slots] * is_counted[:, None]
                return jnp.where(counts > 0, counts * data.log_kernel(atoms), 0.0).sum()
            has_atom = (data.weights > 0) & (state.labels < self.num_slots)
            return jnp.where(has_atom, data.log_own_kernel(state, state.atoms), 0.0).sum()

        def log_marginal(snapshot: Snapshot) -> Array:
            data = self.pattern(snapshot)
            each = data.request.base.log_prob(atoms) + moves.log_jump_integrals(
                data.tilted(atoms), sizes
            )
            return (
                jnp.where(is_counted, each, 0.0).sum()
                + log_fit(data)
                + xlogy(all_sizes[-1], as_float(data.field.baseline))
                + data.log_fixed_part()
                - data.laplace_exponent()
            )

        return log_marginal

    def joint(self, key: Array, state: Slots, now: Snapshot) -> Joint:
        return anchored_joint(key, state, now, self.pattern, self.room, self.num_loose)

    def completions(self) -> tuple[Move, ...]:
        return (
            Move("jumps", partial(moves.jumps, num_filled=self.num_filled)),
            Move(
                "allocation", partial(moves.allocation, room=self.room, num_active=self.num_active)
            ),
        )

    def count_clusters(self, state: Slots) -> Array:
        if self.num_points is None:
            return jnp.sum(state.latent["counts"][:-1].any(1), dtype=jnp.int32)
        return super().count_clusters(state)


def offer_field(name: str, reading: Reading, options: Options) -> FieldBlock:
    site = reading.sites[name]
    law = unwrap(site["fn"])
    field = field_of(site)
    if type(law) not in (PoissonField, CellCounts) or type(field) is not PoissonField:
        raise Declined(f'"{name}" wraps its field in a {type(law).__name__}')
    request = claim_measure(reading, field.g.name)
    if not site["is_observed"] or is_scaled(site) or site["fn"].batch_shape:
        raise Declined(f'"{name}" is latent, scaled or in a plate')
    if np.ndim(site["value"]) != law.event_dim and not hasattr(site["value"], "columns"):
        raise Declined(f'"{name}" holds several patterns')
    if request.parent is not None or not isinstance(
        request.typical_levy(), GeneralizedGammaProcess
    ):
        raise Declined("a field's jumps are conjugate only for generalised gamma measures")
    is_counts = isinstance(law, CellCounts)
    if not is_counts:
        field.is_valid(site["value"])
    if options.split_merge:
        raise UnsupportedModel(
            f'The field "{name}" has no split-merge move: leave split_merge out.'
        )

    def inputs(snapshot: Snapshot) -> dict[str, PyTree]:
        now = field_of(snapshot.sites[name])
        return {"data": snapshot.sites[name]["value"], "box": now and (now.low, now.high)}

    moved_by = reading.sources(inputs)
    if moved_by["data"] - reading.foreign:
        raise Declined(f'the data of "{name}" depend on {sorted(moved_by["data"])}')
    return FieldBlock(
        **FieldBlock.fields_of(request, reading, [name]),
        reason=f'only the Poisson field "{name}" depends on the measure, and its jumps are conjugate',
        sweeps=options.sweeps or 1,
        # That move measures the atoms from the data's places, so those must stay put.
        moves_jointly=not moved_by["box"],
        is_located=request.located,
        num_cells=math.prod(law.event_shape) * is_counts,
        num_points=None if is_counts else len(site["value"]),
    )


def offer_any(name: str, reading: Reading, options: Options) -> Block:
    """Allocation is exact without a truncation and mixes best, where it applies."""
    site = reading.sites[name]
    field: Any = field_of(site)
    law = unmask(site["fn"])[0]
    request = reading.snapshot.requests.get(field.g.name)
    takes_turns = (
        isinstance(law, AreaCounts)
        or isinstance(field.g.stored_atoms, dict)
        or (isinstance(law, CellCounts) and field.window is not None)
        or (
            request
            and sum(
                field_of(reading.sites[x]) is not None
                for x in reading.children(list(request.site_laws))
            )
            > 1
        )
    )
    return (offer_turns if takes_turns else offer_field)(name, reading, options)


offers.register(PoissonField, lambda _: (offer_any,))
