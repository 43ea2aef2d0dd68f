"""Labels along a Markov chain: whole paths at once, and splits and merges of states."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import Numeric, as_float, is_traced, select, take
from numpyro_levy.clustering.imputation import filled
from numpyro_levy.clustering.labels import AllAtOnce, ScanSplits
from numpyro_levy.clustering.pair import Pair
from numpyro_levy.clustering.rows import ConjugateRows
from numpyro_levy.clustering.scan_split import scan_split_merge
from numpyro_levy.clustering.state import ROOT, Problem, State
from numpyro_levy.infer.block import Info, Move, changed_share
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.sequences.passes import draw_path, log_chances, restricted
from numpyro_levy.sequences.steps import Outliers
from numpyro_levy.sequences.timeline import Timeline
from numpyro_levy.special.quadrature import LOG_ZERO
from numpyro_levy.special.sums import cluster_sizes

# What a split's two halves are taken to have seen, before any move is counted: of every move, and
# more of staying.
PRIOR_MOVES, PRIOR_STAYS = 0.3, 3.0
# The steps of a state on which its nearest neighbour is chosen.
COMPARED_STEPS = 32
# The share of the warm-up in which merges are guided.
GUIDED_SHARE = 0.8
# The fewest steps in each state of a start from stretches.
LEAST_STRETCH = 20


class Latent(NamedTuple):
    """What a sequence's chain holds besides the three parts. Either may be None."""

    is_outlier: Array | None
    # Under a Pitman-Yor process, each row's mass.
    masses: Array | None


class StepData(NamedTuple):
    """What the moves along time need besides the rows."""

    timeline: Timeline
    outliers: Outliers | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlongChains(AllAtOnce):
    """All paths given the measures, by forward filtering and backward sampling.

    They move among the root's heaviest atoms, which is exact as in `reallocate`.
    """

    def completions(self, weights: Any) -> tuple[Move, ...]:
        return (Move("paths", partial(self._paths, weights=weights)),)

    def weights_of_one_row(self, weights: Any) -> None:
        return None

    def follow_mask(self, labels: Array, present: Array | None) -> Array:
        """The chain passes through a missing step, which therefore keeps its label."""
        return labels

    def _paths(
        self, key: Array, state: State, problem: Problem, weights: Any
    ) -> tuple[State, Info]:
        timeline, outliers = problem.context
        root = state.weights.root
        capacity = problem.capacity
        rows = filled(problem.given_rows, state.atoms.imputed)
        atoms = state.atoms.values
        active = lax.top_k(root.log_jumps, capacity.num_active)[1]
        is_active = jnp.zeros(state.num_slots, bool).at[active].set(True)
        if self.streams:
            fits = lax.map(lambda slot: rows.log_kernel(take(atoms, slot[None]))[0], active)
        else:
            fits = rows.log_kernel(take(atoms, active))
        if outliers is not None:
            log_usual, log_stray = outliers.log_terms()
            fits = jnp.logaddexp(jnp.maximum(fits, LOG_ZERO) + log_usual, log_stray)

        shares = jax.nn.log_softmax(state.weights.levels[0].log_jumps)
        log_moves = jnp.concatenate([shares, root.log_shares[None]])
        packed = timeline.pack((fits.T, state.labels, is_active[state.labels]))
        chain = restricted(packed[0], log_moves, active, packed[1], packed[2], timeline.is_start)
        uniforms = open_uniform(key, (2, len(state.labels)))
        is_free = is_active[state.labels]
        ranks = timeline.unpack(draw_path(uniforms[0], chain)[0])
        moved = state._replace(labels=jnp.where(is_free, active[ranks], state.labels))
        if outliers is not None:
            own = jnp.take_along_axis(fits, ranks[None], 0)[0]
            drawn = jnp.log(uniforms[1]) < log_stray - own
            is_outlier = jnp.where(is_free, drawn, state.latent.is_outlier)
            moved = moved._replace(latent=state.latent._replace(is_outlier=is_outlier))

        on_the_edge = ~is_active.at[active[-1]].set(False) & (moved.sizes > 0)
        is_stranded = (capacity.num_active < state.num_slots) & on_the_edge.any()
        overflow = weights.is_crowded(moved, problem, is_stranded)
        overflow |= jnp.sum(moved.sizes > 0) > capacity.room
        moved = weights.regrouped(fold_in(key, 1), moved, problem)
        return moved, Info(changed_share(state.labels, moved.labels), overflow)


def _markov_sides(
    state: State,
    timeline: Timeline,
    is_guided: Numeric,
    key: Array,
    number: Array,
    log_odds: Array,
    last: Array,
    pair: Pair,
    present: Array,
) -> tuple[Array, Array]:
    """A restricted scan that draws the members' sides as a path, with the last scan's moves."""
    size = state.num_slots + 2
    labels = jnp.where(pair.is_member, jnp.where(last < 0, size + 1, size - 2 + last), state.labels)
    before = jnp.where((x := timeline.before(labels)) == ROOT, size, x)
    cells = jnp.where(labels < size, before * size + labels, -1)
    counts = cluster_sizes(cells, (size + 1) * size).reshape(-1, size)
    counts += PRIOR_STAYS * np.eye(size + 1, size)
    log_moves = jnp.log((counts + PRIOR_MOVES) / (counts.sum(1, keepdims=True) + 1))

    log_odds = jnp.clip(jnp.nan_to_num(log_odds), -25.0, 25.0)
    labels = jnp.where(pair.is_member, size - 2 + pair.is_second, state.labels)
    fits, labels, is_free, scored = timeline.pack(
        (jnp.stack([-log_odds, log_odds], 1) / 2, labels, pair.is_free, jnp.maximum(present, 0))
    )
    chain = restricted(
        fits, log_moves, jnp.arange(size - 2, size), labels, is_free, timeline.is_start
    )
    path, filtered = draw_path(open_uniform(key, last.shape, number), chain)
    chances = log_chances(jnp.where(pair.is_split, path, scored), chain, filtered)
    drawn = jnp.where(is_guided, present, pair.sides(timeline.unpack(path) == 1))
    return drawn, jnp.where(is_free, chances, 0.0).sum()


def _near_pair(key: Array, state: State, problem: Problem) -> Pair:
    """A step of a random state, and one of another state whose atom also suits the first's steps."""
    own_key, near_key = split(key)
    labels = state.labels
    rows = problem.rows
    is_used = state.sizes > 0
    own = choose_rows(own_key, jnp.log(as_float(is_used)))
    ranks = jnp.cumsum(labels == own, dtype=jnp.int32)
    wanted = 1 + (open_uniform(key, (COMPARED_STEPS,), 1) * ranks[-1]).astype(jnp.int32)
    index = jnp.searchsorted(ranks, wanted, method="compare_all")
    few = ConjugateRows(rows.base, rows.rows[index], rows.present[index])
    fits = jnp.maximum(few.log_kernel(state.atoms.values), -1e4).sum(1) / COMPARED_STEPS**0.5
    near = choose_rows(near_key, jnp.where(is_used.at[own].set(False), fits, -jnp.inf))
    return Pair.of(labels, jnp.argmax(labels == near), index[0])


@dataclasses.dataclass(frozen=True)
class PathSplits(ScanSplits):
    """Splits and merges by restricted scans along time.

    Two copies of one state share out its steps in a way that no scan would propose, so the exact
    merge seldom joins them. Early in the warm-up, every other try is therefore a guided merge, which
    starts its scans from the present sides. That is not reversible, and no stored draw uses it.
    """

    def is_due(self, problem: Problem) -> Array:
        return super().is_due(problem) | (problem.iteration < GUIDED_SHARE * problem.num_warmup)

    def propose(
        self, key: Array, state: State, problem: Problem, weights: Any
    ) -> tuple[State, Info]:
        pair_key, key = split(key)
        pair = Pair.draw(pair_key, state.labels)
        is_guided = jnp.array(False)
        if is_traced(problem.num_warmup) or problem.num_warmup:
            near = _near_pair(pair_key, state, problem)
            is_guided = problem.iteration < GUIDED_SHARE * problem.num_warmup
            is_guided &= (problem.iteration % 2 == 1) & ~near.is_split
            pair = select(is_guided, near, pair)
        scan = partial(_markov_sides, state, problem.context.timeline, is_guided)
        return scan_split_merge(key, state, problem, weights, scan, pair)


def from_stretches(key: Array, problem: Problem) -> Array:
    """Equal stretches of time. Near values say little about the dynamics that they follow."""
    size, timeline = problem.rows.num_units, problem.context.timeline
    count = max(min(problem.capacity.room * 3 // 4, size // LEAST_STRETCH), 1)
    places = (jnp.arange(size) / size + open_uniform(key, ())) * count
    return timeline.unpack(places.astype(jnp.int32) % count)
