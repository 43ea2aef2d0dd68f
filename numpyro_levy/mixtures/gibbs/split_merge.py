"""Split-merge moves, with no loop over observations.

Each picks two units, and proposes to split their cluster or to merge their clusters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.random import fold_in, split
from jax.scipy.special import gammaln

from numpyro_levy._arrays import as_float, select, take
from numpyro_levy.infer.block import Info
from numpyro_levy.infer.slots import Slots
from numpyro_levy.mixtures.gibbs.rows import ConjugateRows, Problem
from numpyro_levy.mixtures.gibbs.weights import log_opening_weight
from numpyro_levy.random.basic import log_beta_pair
from numpyro_levy.random.bits import open_uniform, to_normal
from numpyro_levy.special.elementary import log_beta, log_rising
from numpyro_levy.special.sums import cluster_sizes

# The side of a unit that is in neither cluster.
OUTSIDE = -1
# The restricted scans that shape a split. The halves have settled after a few.
SCANS = 4
# From this many units on, a conjugate proposal costs several sweeps, and is made now and again.
MANY_UNITS = 5000
PERIOD_FOR_MANY = 8
# A jump is cheap beside slicing the atoms, so a sweep makes several.
JUMPS_PER_SWEEP = 4
# The gap between two halves of an atom, in interquartile ranges of the base. No one scale suits
# both tight clusters and wide ones, so each coordinate takes one of these at random.
GAP_SCALES = np.geomspace(1 / 300, 1, 6)


class Pair(NamedTuple):
    """Two units and their clusters. The first unit's cluster keeps its slot."""

    kept: Array
    other: Array
    is_first: Array
    is_second: Array
    is_member: Array

    @classmethod
    def draw(cls, key: Array, labels: Array) -> "Pair":
        n, index = len(labels), jnp.arange(len(labels))
        first, step = (open_uniform(key, (2,)) * np.array([n, n - 1])).astype(jnp.int32)
        anchors = (
            index == jnp.minimum(first, n - 1),
            index == (first + 1 + jnp.minimum(step, n - 2)) % n,
        )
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

    def decide(
        self, key: Array, log_split: Array, labels: Array, sides: Array, room: int
    ) -> tuple[Array, Array, Array]:
        """Whether to accept, the second cluster's slot, and the labels that follow.

        `log_split` is the log acceptance ratio of the split, whichever way the proposal goes.
        """
        sizes = cluster_sizes(labels, room)
        spare = jnp.argmin(sizes).astype(labels.dtype)
        accepted = jnp.log(open_uniform(key, ())) < jnp.where(self.is_split, log_split, -log_split)
        accepted &= (~self.is_split | (sizes[spare] == 0)) & (self.kept >= 0) & (self.other >= 0)
        moved = jnp.where(
            accepted & (sides == 1), jnp.where(self.is_split, spare, self.kept), labels
        )
        return accepted, jnp.where(self.is_split, spare, self.other), moved


def propose_sides(
    key: Array, rows: ConjugateRows, labels: Array, pair: Pair
) -> tuple[Array, Array]:
    """The split layout, and its log evidence over the merged one less its log proposal density.

    It follows Jain and Neal (2004), but each restricted scan redraws all members at once from the
    two halves' predictive laws, so the proposal's probability is a plain product.
    """

    def scan(round_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        halves = rows.base.trackers(rows.summarize(state[0], 2))
        fits = jax.vmap(lambda half: jax.vmap(half.log_prob)(rows.rows))(halves)
        logits = jnp.log(cluster_sizes(state[0], 2))[:, None] + rows.sum_by_unit(fits)
        log_odds = logits[1] - logits[0]
        return pair.sides(
            open_uniform(key, labels.shape, round_) < jax.nn.sigmoid(log_odds)
        ), log_odds

    anchors_only = jnp.where(pair.is_free, OUTSIDE, pair.sides(jnp.array(False)))
    proposed, log_odds = lax.fori_loop(0, SCANS, scan, (anchors_only, jnp.zeros(len(labels))))
    sides = jnp.where(pair.is_split, proposed, pair.sides(labels == pair.other))
    chances = jax.nn.log_sigmoid(jnp.where(sides == 1, log_odds, -log_odds))
    apart, together = lax.map(
        lambda layout: rows.base.log_evidence(rows.summarize(layout, 2)).sum(),
        jnp.stack([sides, jnp.minimum(sides, 0)]),
    )
    return sides, apart - together - jnp.where(pair.is_free, chances, 0.0).sum()


def now_and_again(move: Any) -> Any:
    """The move at every sweep on small data, and only at some on large data."""

    def run(key: Array, state: Slots, problem: Problem, **options: Any) -> tuple[Slots, Info]:
        def attempt() -> tuple[Slots, Array]:
            moved, info = move(key, state, problem, **options)
            return moved, as_float(info.rate)

        if len(state.labels) < MANY_UNITS:
            return move(key, state, problem, **options)
        is_due = problem.iteration % PERIOD_FOR_MANY == 0
        moved, rate = lax.cond(is_due, attempt, lambda: (state, jnp.zeros(())))
        return moved, Info(rate)

    return run


@now_and_again
def split_merge(key: Array, state: Slots, problem: Problem, room: int) -> tuple[Slots, Info]:
    """A Metropolis-Hastings step for the partition given U, with atoms and jumps integrated out."""
    pair_key, scan_key, test_key = split(key, 3)
    pair, levy = Pair.draw(pair_key, state.labels), problem.levy
    sides, log_ratio = propose_sides(scan_key, problem.rows, state.labels, pair)
    s, (left, right) = as_float(levy.discount), cluster_sizes(sides, 2)
    log_prior = (
        log_opening_weight(levy, state.log_u) - gammaln(1 - s) + log_beta(left - s, right - s)
    )
    log_split = log_ratio + log_prior + log_rising(left + right - s, -s)
    accepted, _, labels = pair.decide(test_key, log_split, state.labels, sides, room)
    return state._replace(labels=labels), Info(accepted)


def _jump_once(key: Array, state: Slots, problem: Problem, spread: Array) -> tuple[Slots, Array]:
    pair_key, share_key, gap_key, side_key, test_key = split(key, 5)
    base, s, labels = problem.base, as_float(problem.levy.discount), state.labels
    pair = Pair.draw(pair_key, labels)
    current = pair.sides(labels == pair.other)
    shapes = jnp.where(pair.is_split, 1.0, jnp.maximum(cluster_sizes(current, 2), 1) - s)
    log_shares = jnp.stack(log_beta_pair(share_key, shapes[0], shapes[1], ()))
    first_share, second_share = jnp.exp(log_shares)

    first, second = base.unconstrain(take(state.atoms, jnp.stack([pair.kept, pair.other])))
    which, noise = open_uniform(gap_key, (2, len(spread)))
    scales = as_float(GAP_SCALES)[:, None] * spread
    drawn = to_normal(noise) * spread * as_float(GAP_SCALES)[(which * len(scales)).astype(int)]
    gap = jnp.where(pair.is_split, drawn, second - first)
    centre = first_share * first + second_share * second
    layout = jnp.stack([centre - second_share * gap, centre + first_share * gap, centre])
    atoms, log_priors = base.constrain(layout)
    log_gap = jax.nn.logmeanexp(jax.scipy.stats.norm.logpdf(gap, 0, scales), axis=0).sum()

    fits = problem.rows.log_kernel(atoms)
    weighted = fits[:2] + log_shares[:, None]
    either = jnp.logaddexp(*weighted)
    apart = jnp.where(pair.is_first, fits[0], jnp.where(pair.is_second, fits[1], either))
    size = pair.is_member.sum()
    log_split = (
        jnp.where(pair.is_member, apart - fits[2], 0.0).sum()
        + (log_priors[0] + log_priors[1] - log_priors[2] - log_gap)
        + (log_opening_weight(problem.levy, state.log_u) - gammaln(1 - s))
        + (log_rising(size - s, -s) - s * log_shares.sum())
    )
    proposed = pair.sides(jnp.log(open_uniform(side_key, labels.shape)) < weighted[1] - either)
    sides = jnp.where(pair.is_split, proposed, current)
    accepted, slot, labels = pair.decide(test_key, log_split, labels, sides, len(state.log_jumps))
    placed = jax.tree.map(
        lambda old, new: (
            old.at[slot].set(new[1]).at[pair.kept].set(jnp.where(pair.is_split, new[0], new[2]))
        ),
        state.atoms,
        atoms,
    )
    return state._replace(labels=labels, atoms=select(accepted, placed, state.atoms)), accepted


def reversible_jumps(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
    """Split-merge steps for the partition and the atoms given U, under any kernel.

    As in Richardson and Green (1997), an atom splits into two whose weighted mean it is. The labels
    are summed out of the acceptance ratio, so two clusters that overlap merge readily.
    """
    spread = problem.base.spread()
    state, accepted = lax.scan(
        lambda state, i: _jump_once(fold_in(key, i), state, problem, spread),
        state,
        jnp.arange(JUMPS_PER_SWEEP),
    )
    return state, Info(as_float(accepted).mean())
