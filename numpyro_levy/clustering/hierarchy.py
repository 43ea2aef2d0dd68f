"""The weights of groups that share clusters, at any depth and on any matrix of counts.

It is the direct assignment sampler of Teh, Jordan, Beal and Blei (2006). Each level sees one
observation for every table of the level below.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from numpyro_levy._arrays import (
    PyTree,
    Shape,
    as_float,
    concretely_if_possible,
    take,
)
from numpyro_levy._native import natively
from numpyro_levy.clustering.collapsed import longest_sum, seat_rows, shelf_size
from numpyro_levy.clustering.group_cuts import cut_masses, in_both_layouts
from numpyro_levy.clustering.jumps import (
    LOG_U_WITHOUT_DATA,
    Jumps,
    cut_jump,
    draw_jumps,
    log_latent_density,
    log_opening_weight,
    log_partition_density,
    typical_log_latent,
    update_latent,
    update_latents,
)
from numpyro_levy.clustering.pair import Split
from numpyro_levy.clustering.sequential_split import split_in_turn
from numpyro_levy.clustering.state import (
    ROOT,
    Capacity,
    Groups,
    Level,
    Problem,
    State,
    Weights,
)
from numpyro_levy.clustering.tables import DirichletSeating, StirlingSeating
from numpyro_levy.clustering.urns import GroupHalves, GroupUrn
from numpyro_levy.clustering.weights import FlatWeights
from numpyro_levy.distributions.shared_jumps import SharedJumps
from numpyro_levy.infer.block import Info, Move, Options, Terms
from numpyro_levy.infer.model import Values
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split, standard_normal
from numpyro_levy.special.sums import cluster_sizes

# The Stirling table provides for this many times the tables that the prior expects, and some more.
TABLES_PER_EXPECTED = 6
SPARE_TABLES = 48


class Tier(NamedTuple):
    """The name and the sizes of one level."""

    name: str
    shape: Shape
    keep: bool
    is_gamma: bool
    # The size of the Stirling table: the units of the largest group, and the most tables.
    most_units: int = 0
    most_tables: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def seating(self, groups: Groups, num_units: int) -> DirichletSeating | StirlingSeating:
        if self.is_gamma:
            return DirichletSeating(num_units)
        with concretely_if_possible(groups.levy.discount):
            return StirlingSeating.of(groups.levy.discount, self.most_units, self.most_tables)


def log_bases(groups: Groups, log_shares: Array, size: int) -> tuple[Array, Array | None]:
    """Each group's base from the shares of the level above, and the part of it that those explain."""
    inherited = log_shares if groups.parents is None else log_shares[groups.parents]
    inherited = jnp.broadcast_to(inherited, (size, inherited.shape[-1]))
    if groups.self_share is None:
        return inherited, None
    inherited += jnp.log1p(-groups.self_share)
    is_own = np.eye(size, inherited.shape[1]) == 1
    whole = jnp.where(is_own, jnp.logaddexp(inherited, jnp.log(groups.self_share)), inherited)
    return whole, jnp.where(is_own, jnp.nan_to_num(jnp.exp(inherited - whole)), 1.0)


def latent_given_masses(key: Array, sizes: Array, log_totals: Array) -> Array:
    """U ~ Gamma(observations, total mass)."""
    log_u = log_gamma(key, jnp.maximum(sizes, 1)) - log_totals
    return jnp.where(sizes > 0, log_u, LOG_U_WITHOUT_DATA)


def _seat_in_groups(
    key: Array, passes: int, urn: GroupUrn, prior: PyTree, room: int, labels: Array, y: Array
) -> Array:
    return seat_rows(key, passes, urn, prior, room, labels, y, is_masked=True)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class HierarchicalWeights(FlatWeights):
    """A row has the weights of its group, whose base is the normalised measure one level up."""

    tiers: tuple[Tier, ...]
    # Whether the root keeps its remainder.
    keep: bool

    def counts(self, labels: Array, problem: Problem) -> Array:
        """The units of each lowest group in each slot, and in a last row those of the root itself."""
        size = self.tiers[-1].size
        width = problem.capacity.num_slots
        members = problem.members(labels)
        cells = jnp.where(members == ROOT, size, members) * width + labels
        return cluster_sizes(jnp.where(labels < 0, -1, cells), (size + 1) * width).reshape(
            -1, width
        )

    def _passed_to(self, depth: int, passed_up: Array, problem: Problem) -> Array:
        """The counts of the level above `depth`."""
        if depth == 0:
            return passed_up.sum(0)
        parents: Any = problem.groups[depth].parents
        return jax.ops.segment_sum(passed_up, parents, self.tiers[depth - 1].size)

    def _all_counts(self, state: State, problem: Problem) -> tuple[Array, list[Array]]:
        """The root's counts, and each level's."""
        lowest = self.counts(state.labels, problem)
        levels = state.weights.levels
        root, *upper = (self._passed_to(d, x.passed_up, problem) for d, x in enumerate(levels))
        return root + lowest[-1], [*upper, lowest[:-1]]

    def _bases(self, weights: Weights, problem: Problem, depth: int) -> tuple[Array, Array | None]:
        above = weights.levels[depth - 1].log_jumps if depth else weights.root.log_shares
        return log_bases(problem.groups[depth], jax.nn.log_softmax(above), self.tiers[depth].size)

    def inspect(self, problem: Problem) -> dict[str, PyTree]:
        members = problem.members(jnp.zeros(problem.rows.num_units, jnp.int32))
        sizes = cluster_sizes(members, self.tiers[-1].size)
        found = {}
        for depth, groups in reversed(list(enumerate(problem.groups))):
            most = sizes.max()
            levy = groups.levy
            found[f"most units {depth}"] = most
            found[f"tables {depth}"] = levy.laplace_exponent(most / levy.cumulant(1)).max()
            found[f"groups {depth}"] = groups
            sizes = self._passed_to(depth, sizes, problem)
        return found | {"units": len(members)}

    def settle(self, found: dict[str, PyTree], options: Options, capacity: Capacity) -> Self:
        tiers = []
        for depth, tier in enumerate(self.tiers):
            most = found[f"most units {depth}"]
            expected = found[f"tables {depth}"]
            most = int(found["units"] if most is None else most)
            tables = TABLES_PER_EXPECTED * (most**0.5 if expected is None else float(expected))
            tables = min(most, max(int(tables) + SPARE_TABLES, options.max_clusters or 0))
            tiers.append(
                tier if tier.is_gamma else tier._replace(most_units=most, most_tables=tables)
            )
        return dataclasses.replace(self, tiers=tuple(tiers))

    def start(self, labels: Array, problem: Problem) -> Weights:
        counts = self.counts(labels, problem)[:-1]
        levels = list[Level]()
        for depth in reversed(range(len(self.tiers))):
            tables = jnp.minimum(counts, 1)
            log_jumps = jnp.log(counts + 1e-3)
            log_jumps = jnp.pad(log_jumps, ((0, 0), (0, 1)), constant_values=-7.0)
            levels.insert(0, Level(tables, tables, jnp.log(counts.sum(1) + 1), log_jumps))
            counts = self._passed_to(depth, tables, problem)
        return super().start(labels, problem)._replace(levels=tuple(levels))

    def values(self, weights: Weights) -> Values:
        return {
            f"{tier.name}_log_jumps": level.log_jumps[:, : None if tier.keep else -1].reshape(
                *tier.shape, -1
            )
            for tier, level in zip(self.tiers, weights.levels, strict=True)
        }

    def moves(self) -> tuple[Move, ...]:
        return Move("tables", self._tables), Move("latent_u", self._latent_u)

    moves_after_seating = moves

    def upper_completions(self) -> tuple[Move, ...]:
        return (Move("root_jumps", self._jumps),)

    def completions(self) -> tuple[Move, ...]:
        return (Move("group_jumps", self._group_jumps),)

    def regrouped(self, key: Array, state: State, problem: Problem) -> State:
        """The lowest groups' U given their masses, once new labels have changed the groups' sizes."""
        *upper, lowest = state.weights.levels
        sizes = self.counts(state.labels, problem)[:-1].sum(1)
        log_u = latent_given_masses(key, sizes, jax.nn.logsumexp(lowest.log_jumps, 1))
        levels = (*upper, lowest._replace(log_u=log_u))
        return state._replace(weights=state.weights._replace(levels=levels))

    def _tables(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """From the lowest level up: its tables given the masses above it, and then the U above it."""
        weights = state.weights
        all_counts = self.counts(state.labels, problem)
        counts = all_counts[:-1]
        log_u = weights.levels[-1].log_u
        levels = list[Level]()
        keys = split(key, (len(self.tiers), 2))
        overflow = jnp.array(False)
        for depth, groups in reversed(list(enumerate(problem.groups))):
            log_base, passing = jax.tree.map(
                lambda x: x[:, :-1], self._bases(weights, problem, depth)
            )
            log_weights = log_opening_weight(groups.levy, log_u)[:, None] + log_base
            seating = self.tiers[depth].seating(groups, len(state.labels))
            drawn = seating.draw(keys[depth, 0], counts, log_weights, passing)
            levels.insert(
                0, Level(drawn.seated, drawn.passed_up, log_u, weights.levels[depth].log_jumps)
            )
            counts = self._passed_to(depth, drawn.passed_up, problem)
            if depth:
                log_totals = jax.nn.logsumexp(weights.levels[depth - 1].log_jumps, 1)
            else:
                counts = counts + all_counts[-1]
                log_totals = weights.root.log_total
            log_u = latent_given_masses(keys[depth, 1], counts.sum(-1), log_totals)
            overflow |= drawn.overflow
        moved = Weights(weights.root._replace(log_u=log_u), tuple(levels))
        return state._replace(weights=moved), Info(overflow=overflow)

    def _latent_u(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """Every U given the tables, with all jumps integrated out."""
        at_root, counts = self._all_counts(state, problem)
        keys = split(key, len(self.tiers) + 1)
        root = update_latents(keys[-1], problem.levy, at_root, state.weights.root)
        levels = tuple(
            x._replace(log_u=update_latent(key, groups.levy, n.sum(1), x.tables.sum(1), x.log_u))
            for key, groups, n, x in zip(
                keys[:-1], problem.groups, counts, state.weights.levels, strict=True
            )
        )
        return state._replace(weights=Weights(root, levels)), Info()

    def _jumps(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """The root's jumps given its U and the number of tables on each atom."""
        sizes = self._all_counts(state, problem)[0]
        limit = problem.capacity.num_filled
        root = draw_jumps(key, problem.levy, sizes, state.weights.root, limit, self.on_one_cpu)
        return state.with_root(
            root if self.keep else root._replace(log_remainder=as_float(-jnp.inf))
        ), Info()

    def _group_jumps(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """From the top down, each mass: Gamma(n - discount · t) for its tables, plus its tilted prior."""
        weights = state.weights
        keys = split(key, (len(self.tiers), 2))
        for depth, counts in enumerate(self._all_counts(state, problem)[1]):
            level = weights.levels[depth]
            levy = problem.groups[depth].levy
            log_base = self._bases(weights, problem, depth)[0]
            mass = jnp.exp(log_opening_weight(levy, level.log_u))
            shapes = jnp.pad(counts - levy.discount * level.tables, ((0, 0), (0, 1)))
            if self.tiers[depth].is_gamma:
                prior = jnp.maximum(mass[:, None] * jnp.exp(log_base), 1e-12)
                log_masses = log_gamma(keys[depth, 0], shapes + prior)
            else:
                seated = log_gamma(keys[depth, 0], jnp.where(shapes > 0, shapes, 1))
                fresh = SharedJumps(levy.with_scales(mass, 1.0), log_base).sample(keys[depth, 1])
                log_masses = jnp.logaddexp(fresh, jnp.where(shapes > 0, seated, -jnp.inf))
            level = level._replace(
                log_jumps=log_masses - levy.log_tilted_rate(level.log_u)[:, None]
            )
            levels = (*weights.levels[:depth], level, *weights.levels[depth + 1 :])
            weights = weights._replace(levels=levels)
        return state._replace(weights=weights), Info()

    def partition_density(self, state: State, now: Problem) -> Callable[[Problem], Array]:
        at_root, all_counts = self._all_counts(state, now)
        levels = state.weights.levels
        totals = [
            (n.sum(1), x.tables.sum(1), x.passed_up.sum())
            for n, x in zip(all_counts, levels, strict=True)
        ]

        def log_density(problem: Problem) -> Array:
            total = log_partition_density(problem.levy, at_root, state.weights.root)
            for depth, (sizes, tables, passed) in enumerate(totals):
                groups = problem.groups[depth]
                level = levels[depth]
                each = tables * jnp.log(groups.levy.mass)
                each += log_latent_density(groups.levy, sizes, tables, level.log_u)
                total += jnp.where(sizes > 0, each, 0.0).sum()
                seating = self.tiers[depth].seating(groups, len(state.labels))
                total += seating.log_stirling(all_counts[depth], level.tables)
                if groups.self_share is not None:
                    total += xlog1py(passed, -groups.self_share)
                    total += xlogy(tables.sum() - passed, groups.self_share)
            return total

        return log_density

    def log_prior(self, problem: Problem, log_root: Array, values: Values) -> Terms:
        terms: Terms = {}
        above = log_root
        for tier, groups in zip(self.tiers, problem.groups, strict=True):
            own = values[f"{tier.name}_log_jumps"]
            own = own.reshape(-1, own.shape[-1])
            log_base = log_bases(groups, jax.nn.log_softmax(above), len(own))[0]
            terms[f"{tier.name}_log_jumps"] = SharedJumps(groups.levy, log_base).log_prob(own).sum()
            above = own
        return terms

    def log_masses(self, state: State, problem: Problem, slots: Array, units: Any) -> Array:
        members = problem.members(state.labels)[units]
        return state.weights.levels[-1].log_jumps.T[slots][:, members]

    def expected_sizes(self, state: State, problem: Problem) -> Array:
        shares = jax.nn.softmax(state.weights.levels[-1].log_jumps)[:, :-1]
        sizes = cluster_sizes(problem.members(state.labels), len(shares))
        return (shares * sizes[:, None]).sum(0)

    def is_crowded(self, state: State, problem: Problem, is_stranded: Array) -> Array:
        # A cluster with one table can rank low by chance, however large it is. That alone is no fault.
        return is_stranded & (4 * jnp.sum(state.sizes > 0) > 3 * problem.capacity.num_active)

    def seat_in_turn(
        self, key: Array, state: State, problem: Problem, passes: int
    ) -> tuple[State, Array]:
        """Each label given the others and the root, for one level of gamma processes of one mass.

        Labels move among the root's heaviest atoms, which is exact as in `reallocate`.
        """
        rows = problem.rows
        room = problem.capacity.num_active
        root = state.weights.root
        log_shares, active = lax.top_k(root.log_jumps - root.log_total, room)
        ranks = (
            jnp.full(state.num_slots, -1, jnp.int32).at[active].set(np.arange(room, dtype=np.int32))
        )
        ranks = jnp.where(state.labels < 0, -1, ranks[state.labels])
        pseudo_counts = jnp.maximum(problem.groups[0].levy.mass * jnp.exp(log_shares), 1e-30)
        urn = GroupUrn(
            jnp.pad(pseudo_counts, (0, shelf_size(room) - room)),
            jnp.asarray(problem.members(state.labels)),
            self.tiers[0].size,
        )
        prior = rows.base.tracker()
        arguments = (key, passes, urn, prior, room, ranks, rows.rows)
        moved = natively(_seat_in_groups, *arguments, longest_sum=longest_sum(prior, room))
        state = state._replace(labels=jnp.where(ranks < 0, state.labels, active[moved]))
        is_stranded = jnp.any((ranks < 0) & (state.labels >= 0)) | (state.sizes[active[-1]] > 0)
        is_full = jnp.sum(state.sizes > 0) > problem.capacity.room
        return state, is_full | self.is_crowded(state, problem, is_stranded)

    def split_in_turn(
        self, key: Array, state: State, problem: Problem, attempts: int
    ) -> tuple[State, Info]:
        root = state.weights.root
        urn = GroupHalves(
            problem.levy,
            root,
            jnp.log(problem.groups[0].levy.mass) - root.log_total,
            jnp.asarray(problem.members(state.labels)),
            jnp.zeros((self.tiers[0].size, 3)),
        )
        labels, urn, rate = split_in_turn(
            key, attempts, urn, problem.rows, state.num_slots, state.labels
        )
        return state._replace(labels=labels).with_root(urn.root), Info(rate)

    def _cut_upper_masses(
        self, key: Array, weights: Weights, problem: Problem, layouts: Split, halves: Array
    ) -> tuple[Array, list[Array]]:
        """The log ratio of cutting the cluster's mass in the root and in all groups but the lowest,
        and their masses in both layouts. `halves` are the units of the two sides, as in `counts`.
        """
        root = weights.root
        keys = split(key, len(self.tiers))
        # The root's share is proposed near that of the units.
        shapes = 1 + jnp.sum(halves.sum(1) > 0) * halves.sum(0) / halves.sum()
        log_parts, _, log_ratio = cut_jump(keys[-1], problem.levy, root, layouts, shapes)
        log_masses = jnp.append(root.log_jumps, root.log_remainder)
        cuts = [in_both_layouts(log_masses, log_parts, layouts)]
        num_users = [halves[:-1]]
        for depth in reversed(range(1, len(self.tiers))):
            num_users.insert(0, self._passed_to(depth, jnp.minimum(num_users[0], 1), problem))
        for depth, level in enumerate(weights.levels[:-1]):
            groups = problem.groups[depth]
            above = jax.nn.log_softmax(cuts[-1][0])[..., layouts.slots]
            log_base = log_bases(groups, above, self.tiers[depth].size)[0]
            log_parts, log_own = cut_masses(
                keys[depth], groups.levy, level.log_jumps, log_base, num_users[depth], layouts
            )
            cuts.append(in_both_layouts(level.log_jumps, log_parts, layouts))
            log_ratio += log_own
        return log_ratio, cuts

    def split_at_once(
        self, key: Array, state: State, problem: Problem, layouts: Split
    ) -> tuple[Array, Weights]:
        """The lowest groups' masses and tables are summed out. The measures above keep their totals."""
        share_key, latent_key = split(key)
        pair = layouts.pair
        *upper, level = state.weights.levels
        groups = problem.groups[-1]
        tier = self.tiers[-1]
        counts = jnp.stack([self.counts(x, problem) for x in (layouts.apart, layouts.together)])
        halves = counts[0][:, layouts.slots]
        log_ratio, cuts = self._cut_upper_masses(share_key, state.weights, problem, layouts, halves)

        # Where the labels decide the groups' sizes, each U keeps its distance from its typical value.
        # An empty group has no U, and takes a standard normal distance.
        sizes = counts[:, :-1].sum(2)
        typical = typical_log_latent(groups.levy, jnp.maximum(sizes, 1), as_float(2.0))
        now, then = jnp.where(pair.is_split, 1, 0), jnp.where(pair.is_split, 0, 1)
        distance = jnp.where(
            sizes[now] > 0, level.log_u - typical[now], standard_normal(latent_key, (tier.size,))
        )

        def layout(
            cuts: list[Array], counts: Array, log_u: Array
        ) -> tuple[Weights, tuple[Array, ...]]:
            cut = Jumps(cuts[0][:-1], cuts[0][-1], state.weights.root.log_u)
            n = counts[:-1].sum(1)
            log_base = log_bases(groups, jax.nn.log_softmax(cuts[-1]), tier.size)[0]
            log_weights = log_opening_weight(groups.levy, log_u)[:, None] + log_base[:, :-1]
            latent = log_latent_density(groups.levy, n, 0, log_u) - gammaln(jnp.maximum(n, 1))
            terms = (
                tier.seating(groups, len(state.labels)).log_total(counts[:-1], log_weights),
                jnp.where(n > 0, latent, jax.scipy.stats.norm.logpdf(distance)),
                jnp.where(counts[-1] > 0, counts[-1] * cut.log_shares[:-1], 0.0),
            )
            log_u = jnp.where(n > 0, log_u, LOG_U_WITHOUT_DATA)
            levels = [x._replace(log_jumps=own) for x, own in zip(upper, cuts[1:], strict=True)]
            return Weights(cut, (*levels, level._replace(log_u=log_u))), terms

        weights, terms = jax.vmap(layout)(cuts, counts, typical + distance)
        return log_ratio + sum((term[0] - term[1]).sum() for term in terms), take(weights, then)
