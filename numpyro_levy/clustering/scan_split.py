"""The split-merge move with no loop over the rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import select
from numpyro_levy.clustering.pair import OUTSIDE, Pair, Split
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Info
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.sums import cluster_sizes

# The restricted scans that shape a split. The halves have settled after a few.
SCANS = 4

# One restricted scan, with the arguments and the results of `independent_sides`.
Scan = Callable[[Array, Array, Array, Array, Pair, Array], tuple[Array, Array]]


def independent_sides(
    key: Array, number: Array, log_odds: Array, last: Array, pair: Pair, present: Array
) -> tuple[Array, Array]:
    """New sides for a split, and their log probability. For a merge, the probability is that of `present`."""
    sizes = cluster_sizes(last, 2)
    log_odds += jnp.log(sizes[1] / sizes[0])
    drawn = pair.sides(open_uniform(key, last.shape, number) < jax.nn.sigmoid(log_odds))
    scored = jnp.where(pair.is_split, drawn, present)
    chances = jax.nn.log_sigmoid(jnp.where(scored == 1, log_odds, -log_odds))
    return drawn, jnp.where(pair.is_free, chances, 0.0).sum()


def scan_split_merge(
    key: Array,
    state: State,
    problem: Problem,
    weights: Any,
    scan: Scan = independent_sides,
    pair: Pair | None = None,
) -> tuple[State, Info]:
    """A Metropolis-Hastings step for the partition, with the atoms integrated out.

    It follows Jain and Neal (2004), but each restricted scan redraws all members at once from the
    two halves' predictive distributions, so that the proposal's probability has a closed form.
    """
    pair_key, scan_key, weight_key, test_key = split(key, 4)
    rows = problem.rows
    labels = state.labels
    pair = pair or Pair.draw(pair_key, state.labels)
    present = pair.sides(labels == pair.other)

    def rescan(number: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        halves = rows.base.trackers(rows.summarize(last[0], 2))
        fits = rows.sum_by_unit(jax.vmap(lambda half: jax.vmap(half.log_prob)(rows.rows))(halves))
        return scan(scan_key, number, fits[1] - fits[0], last[0], pair, present)

    anchors_only = jnp.where(pair.is_free, OUTSIDE, pair.sides(jnp.array(False)))
    proposed, log_chance = lax.fori_loop(
        0, SCANS, rescan, (anchors_only, jnp.zeros(())), unroll=policy.on_accelerator()
    )
    sides = jnp.where(pair.is_split, proposed, present)
    apart, together = lax.map(
        lambda layout: rows.base.log_evidence(rows.summarize(layout, 2)).sum(),
        jnp.stack([sides, jnp.minimum(sides, 0)]),
    )
    layouts = Split.of(pair, sides, labels, state.num_slots)
    log_prior, moved = weights.split_at_once(weight_key, state, problem, layouts)
    accepted, labels = layouts.decide(test_key, apart - together - log_chance + log_prior)
    return state._replace(labels=labels, weights=select(accepted, moved, state.weights)), Info(
        accepted
    )
