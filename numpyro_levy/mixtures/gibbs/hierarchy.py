"""Groups that share clusters: a root measure, and a plate of measures that have it as their base.

It is the direct assignment sampler of Teh, Jordan, Beal and Blei (2006), with the groups' measures
drawn so that all labels move at once. The root sees one observation for each table.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.random import split

from numpyro_levy._arrays import PyTree, as_float, select, take
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.distributions.shared_jumps import SharedJumps
from numpyro_levy.infer.block import Info, Move, Options
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.slots import Slots, reallocate
from numpyro_levy.mixtures.gibbs import moves, start
from numpyro_levy.mixtures.gibbs.block import NUM_MOVABLE, MixtureBlock
from numpyro_levy.mixtures.gibbs.rows import Problem
from numpyro_levy.mixtures.gibbs.split_merge import Pair, now_and_again, propose_sides
from numpyro_levy.mixtures.gibbs.tables import DirichletSeating, StirlingSeating
from numpyro_levy.mixtures.gibbs.weights import (
    draw_jumps,
    log_latent_density,
    log_opening_weight,
    log_partition_density,
    update_latent,
)
from numpyro_levy.random.basic import log_beta_pair, log_gamma
from numpyro_levy.special.elementary import log_beta
from numpyro_levy.special.sums import cluster_sizes

# The Stirling table provides for this many times the tables that the prior expects, and some more.
TABLES_PER_EXPECTED = 6
SPARE_TABLES = 48


def group_counts(labels: Array, members: Array, shape: tuple[int, int]) -> Array:
    """The number of units of each group in each slot."""
    cells = jnp.where(labels < 0, -1, members * shape[1] + labels)
    return cluster_sizes(cells, shape[0] * shape[1]).reshape(shape)


def _counts(state: Slots, problem: Problem) -> Array:
    return group_counts(state.labels, problem.members, state.latent["tables"].shape)


def _log_root_total(state: Slots) -> Array:
    return jnp.logaddexp(jax.nn.logsumexp(state.log_jumps), state.log_remainder)


def _log_table_weights(state: Slots, problem: Problem, log_jumps: Array) -> Array:
    """For each group, the weight of a new table on atoms with these root jumps."""
    log_opening = log_opening_weight(problem.group_levy, state.latent["group_log_u"])
    return log_opening[:, None] + log_jumps - _log_root_total(state)


def _with_latent(state: Slots, **changes: Array) -> Slots:
    return state._replace(latent=state.latent | changes)


@now_and_again
def split_merge(key: Array, state: Slots, problem: Problem, seating: Any) -> tuple[Slots, Info]:
    """A Metropolis-Hastings step for the partition and the root's jumps, with tables summed out.

    A jump is cut in two, so the root's total stays. The share is proposed near that of the units.
    """
    pair_key, scan_key, share_key, test_key = split(key, 4)
    pair, levy = Pair.draw(pair_key, state.labels), problem.levy
    sides, log_ratio = propose_sides(scan_key, problem.rows, state.labels, pair)
    counts = group_counts(sides, problem.members, (len(state.latent["tables"]), 2))
    shapes = 1 + jnp.sum(counts.sum(1) > 0) * counts.sum(0) / counts.sum()
    pair_jumps = state.log_jumps[jnp.stack([pair.kept, pair.other])]
    log_whole = jnp.where(pair.is_split, pair_jumps[0], jax.nn.logsumexp(pair_jumps))
    drawn = jnp.stack(log_beta_pair(share_key, shapes[0], shapes[1], ()))
    log_shares = jnp.where(pair.is_split, drawn, pair_jumps - log_whole)
    log_jumps = jnp.append(log_whole + log_shares, log_whole)

    totals = seating(problem).log_total(
        jnp.column_stack([counts, counts.sum(1)]), _log_table_weights(state, problem, log_jumps)
    )
    signs = np.array([1.0, 1.0, -1.0])
    log_split = log_ratio + (signs * (totals.sum(0) + levy.log_intensity(log_jumps))).sum()
    log_split -= (shapes * log_shares).sum() - log_beta(*shapes)
    accepted, slot, labels = pair.decide(
        test_key, log_split, state.labels, sides, len(state.log_jumps)
    )
    # The empty slot's own jump is still part of the measure, so it joins the remainder.
    displaced = jnp.where(pair.is_split, state.log_jumps[slot], -jnp.inf)
    first, second = jnp.where(pair.is_split, log_jumps[:2], jnp.append(log_whole, -jnp.inf))
    moved = (
        state.log_jumps.at[slot].set(second).at[pair.kept].set(first),
        jnp.logaddexp(state.log_remainder, displaced),
    )
    log_jumps, log_remainder = select(accepted, moved, (state.log_jumps, state.log_remainder))
    return state._replace(labels=labels, log_jumps=log_jumps, log_remainder=log_remainder), Info(
        accepted
    )


def tables(key: Array, state: Slots, problem: Problem, seating: Any) -> tuple[Slots, Info]:
    """The tables given the labels, the root and the groups' U. Then the root's U ~ Gamma(tables, total)."""
    table_key, latent_key = split(key)
    log_weights = _log_table_weights(state, problem, state.log_jumps)
    drawn, overflow = seating(problem).draw(table_key, _counts(state, problem), log_weights)
    log_u = log_gamma(latent_key, jnp.maximum(drawn.sum(), 1)) - _log_root_total(state)
    return _with_latent(state, tables=drawn)._replace(log_u=log_u), Info(overflow=overflow)


def latent_u(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
    """The root's U and each group's, given the tables, with all jumps integrated out."""
    (root_key, group_key), seated = split(key), state.latent["tables"]
    log_u = update_latent(root_key, problem.levy, seated.sum(), jnp.sum(seated.any(0)), state.log_u)
    sizes = _counts(state, problem).sum(1)
    group_log_u = update_latent(
        group_key, problem.group_levy, sizes, seated.sum(1), state.latent["group_log_u"]
    )
    return _with_latent(state, group_log_u=group_log_u)._replace(log_u=log_u), Info()


def root_jumps(key: Array, state: Slots, problem: Problem, block: Any) -> tuple[Slots, Info]:
    """The root's jumps given its U and the number of tables on each atom."""
    state = draw_jumps(key, problem.levy, state.latent["tables"].sum(0), state, block.num_filled)
    return state if block.keep else state._replace(log_remainder=as_float(-jnp.inf)), Info()


def group_jumps(key: Array, state: Slots, problem: Problem, is_gamma: bool) -> tuple[Slots, Info]:
    """Each group's mass on each atom: Gamma(n - discount · t) for its tables, plus its tilted prior."""
    (seated_key, prior_key), levy = split(key), problem.group_levy
    log_u, log_all = state.latent["group_log_u"], jnp.append(state.log_jumps, state.log_remainder)
    shapes = _counts(state, problem) - as_float(levy.discount)[..., None] * state.latent["tables"]
    shapes = jnp.pad(shapes, ((0, 0), (0, 1)))
    if is_gamma:
        weights = jnp.exp(_log_table_weights(state, problem, log_all))
        log_masses = log_gamma(seated_key, shapes + jnp.maximum(weights, 1e-12))
    else:
        tilted = levy.with_scales(jnp.exp(log_opening_weight(levy, log_u)), 1.0)
        log_masses = jnp.logaddexp(
            SharedJumps(tilted, log_all - _log_root_total(state)).sample(prior_key),
            jnp.where(
                shapes > 0, log_gamma(seated_key, jnp.where(shapes > 0, shapes, 1)), -jnp.inf
            ),
        )
    return _with_latent(
        state, group_log_jumps=log_masses - levy.log_tilted_rate(log_u)[:, None]
    ), Info()


def blocked_labels(key: Array, state: Slots, problem: Problem, block: Any) -> tuple[Slots, Info]:
    """All labels at once, with P(label = k) ∝ the mass of the unit's group on k · kernel(y | atom_k)."""
    log_masses, priority, least = state.latent["group_log_jumps"].T, state.log_jumps, None

    def logits_of(slots: Array) -> Array:
        return log_masses[slots][:, problem.members] + problem.rows.log_kernel(
            take(state.atoms, slots)
        )

    if moves.is_streamed(problem):
        shares = jax.nn.softmax(log_masses, axis=0)[:-1]
        expected = (shares * _counts(state, problem).sum(1)).sum(1)
        is_large = priority >= jax.lax.top_k(priority, block.num_active)[0][-1]
        least = as_float(-1e30)
        priority = jnp.where(is_large & (expected >= moves.LEAST_EXPECTED), priority, -jnp.inf)
    labels, info = reallocate(key, state.labels, priority, block.num_active, logits_of, least)
    # A cluster with one table can rank low by chance, however large it is. That alone is no fault.
    count = jnp.sum(state.sizes > 0)
    overflow = (info.overflow & (4 * count > 3 * block.num_active)) | (count > block.room)
    return state._replace(labels=labels), info._replace(overflow=overflow)


@dataclasses.dataclass(frozen=True, kw_only=True)
class HierarchyBlock(MixtureBlock):
    group_name: str
    group_shape: tuple[int, ...]
    group_keep: bool
    is_gamma: bool
    # The size of the Stirling table: the units of the largest group, and the most tables.
    most_units: int = 0
    most_tables: int = 0

    @property
    def num_groups(self) -> int:
        return int(np.prod(self.group_shape))

    def problem(self, snapshot: Snapshot, iteration: Any = 0) -> Problem:
        problem = super().problem(snapshot, iteration)
        return problem._replace(
            group_levy=snapshot.requests[self.group_name].levy,
            members=jnp.concatenate([part.members for part in problem.parts]),
        )

    def seating(self, problem: Problem) -> Any:
        if self.is_gamma:
            return DirichletSeating(self.num_units)
        return StirlingSeating.of(problem.group_levy.discount, self.most_units, self.most_tables)

    def log_units(self, problem: Problem, g: RandomMeasure, values: Values) -> Array:
        log_masses = values[f"{self.group_name}_log_jumps"].reshape(self.num_groups, -1)
        terms = self.log_terms(problem, g.stored_atoms)[: log_masses.shape[1]]
        return jax.nn.logsumexp(
            jax.nn.log_softmax(log_masses).T[:, problem.members] + terms, axis=0
        )

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        problem = self.problem(snapshot)
        most = cluster_sizes(problem.members, self.num_groups).max()
        levy = problem.group_levy
        expected = levy.laplace_exponent(most / levy.cumulant(1)).max()
        return super().inspect(snapshot) | {"most units": most, "tables": expected}

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        most = self.num_units if found["most units"] is None else int(found["most units"])
        expected = most**0.5 if found["tables"] is None else float(found["tables"])
        most_tables = max(
            int(TABLES_PER_EXPECTED * expected) + SPARE_TABLES, options.max_clusters or 0
        )
        if self.is_gamma:
            most = most_tables = 0
        # Few tables back a rare cluster however large the data are, so more slots stay movable.
        block = super().settle(found, options)
        num_active = max(block.num_active, min(NUM_MOVABLE, block.num_slots - block.room))
        return dataclasses.replace(
            block, most_units=most, most_tables=min(most, most_tables), num_active=num_active
        )

    def first_labels(self, key: Array, problem: Problem) -> Array:
        count = min(start.NUM_SEEDS, max(self.room // 2, 1))
        if problem.parts[0].mixture.support.is_discrete and self.is_conjugate:
            # Categories have no distance, but the units of a group tend to be alike.
            return (problem.members % count).astype(jnp.int32)
        return start.seeded_labels(key, problem.rows.features(), problem.rows.present, count)

    def start_on(self, key: Array, problem: Problem) -> Slots:
        state = super().start_on(key, problem)
        counts = group_counts(state.labels, problem.members, (self.num_groups, self.num_slots))
        log_masses = jnp.log(jnp.pad(counts, ((0, 0), (0, 1))) + 1e-3)
        return _with_latent(
            state,
            tables=jnp.minimum(counts, 1),
            group_log_u=jnp.log(counts.sum(1) + 1),
            group_log_jumps=log_masses,
        )

    def moves(self) -> tuple[Move, ...]:
        return (
            *[self.move(split_merge, "split_merge", seating=self.seating)] * self.splits,
            *[self.move(moves.sliced_atoms)] * (not self.is_conjugate),
            self.move(tables, seating=self.seating),
            self.move(latent_u),
        )

    def completions(self) -> tuple[Move, ...]:
        return (
            self.atom_completion(),
            self.move(root_jumps, block=self),
            self.move(group_jumps, is_gamma=self.is_gamma),
            self.move(blocked_labels, block=self),
            *self.imputations(),
        )

    def log_partition(self, state: Slots, problem: Problem) -> Array:
        counts, seated, levy = _counts(state, problem), state.latent["tables"], problem.group_levy
        sizes, totals = counts.sum(1), seated.sum(1)
        groups = totals * jnp.log(levy.mass)
        groups += log_latent_density(levy, sizes, totals, state.latent["group_log_u"])
        return (
            log_partition_density(problem.levy, seated.sum(0), state)
            + jnp.where(sizes > 0, groups, 0.0).sum()
            + self.seating(problem).log_stirling(counts, seated)
        )

    def values(self, state: Slots) -> Values:
        log_masses = state.latent["group_log_jumps"][:, : self.num_slots + self.group_keep]
        own = {f"{self.group_name}_log_jumps": log_masses.reshape(*self.group_shape, -1)}
        return super().values(state) | own
