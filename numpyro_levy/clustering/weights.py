"""The weights of a single measure: how likely is each cluster for a row?"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy._native import Index, count_labels, natively, read
from numpyro_levy.clustering.collapsed import longest_sum, seat_rows
from numpyro_levy.clustering.jumps import (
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
    Capacity,
    Problem,
    State,
    Weights,
)
from numpyro_levy.clustering.urns import FlatHalves, FlatUrn
from numpyro_levy.infer.block import Info, Move, Options, Terms
from numpyro_levy.infer.model import Values
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.bits import split
from numpyro_levy.special.elementary import log_beta, log_rising
from numpyro_levy.special.sums import cluster_sizes


def _seat_with_latent(
    key: Array,
    passes: int,
    levy: GeneralizedGammaProcess,
    prior: PyTree,
    room: int,
    labels: Array,
    y: Array,
    log_u: Array,
    is_masked: bool,
) -> tuple[Array, Array, Array]:
    latent_key, key = split(key)
    sizes = count_labels(labels, room)
    count = (sizes > 0).sum(dtype=Index)
    # XLA works out at compile time what follows from constants alone.
    n = sizes.sum() if is_masked else as_float(len(y))
    counts = np.arange(room + 2.0)
    log_u = update_latent(latent_key, levy, n, count, log_u)
    # U is held at a fixed distance from its typical value, and so moves with the cluster count.
    # That is exact for any such values, and mixes nearly as if U were integrated out.
    typical = typical_log_latent(levy, jnp.maximum(n, 1), jnp.maximum(counts, 1))
    log_us = log_u + typical - read(typical, count)
    log_openings = jnp.log(levy.mass) + jnp.diff(log_latent_density(levy, n, counts, log_us))
    urn = FlatUrn.of(levy.discount, log_openings, len(y))
    labels, count, overflow = seat_rows(key, passes, urn, prior, room, labels, y, is_masked)
    return labels, read(log_us, count), overflow


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlatWeights:
    """Every row has the weights of the measure itself. Other kinds of weights have its methods."""

    on_one_cpu: bool
    first_log_u: float = 0.0

    def inspect(self, problem: Problem) -> dict[str, PyTree]:
        """What :meth:`settle` needs."""
        return {}

    def settle(self, found: dict[str, PyTree], options: Options, capacity: Capacity) -> Self:
        return self

    def start(self, labels: Array, problem: Problem) -> Weights:
        """The occupied slots have equal jumps, and the others next to nothing."""
        levy = problem.levy
        log_jump = as_float(0.0)
        log_u = as_float(self.first_log_u)
        if not isinstance(levy, GeneralizedGammaProcess):
            log_jump = levy.log_inverse_tail(jnp.minimum(levy.tail(0.0), 1.0) / 2)
            log_u = np.log(len(labels)) - log_jump
        is_empty = cluster_sizes(labels, problem.capacity.num_slots) == 0
        log_jumps = log_jump - 30.0 * as_float(is_empty)
        return Weights(Jumps(log_jumps, log_jumps.min(), as_float(log_u)))

    def values(self, weights: Weights) -> Values:
        """The sites that it draws besides the root's."""
        return {}

    def moves(self) -> tuple[Move, ...]:
        return (Move("latent_u", self._latent_u),)

    def moves_after_seating(self) -> tuple[Move, ...]:
        """Those of `moves` that :meth:`seat_in_turn` has not made itself."""
        return ()

    def upper_completions(self) -> tuple[Move, ...]:
        """The jumps on which even rows that are reassigned in turn depend."""
        return ()

    def completions(self) -> tuple[Move, ...]:
        return (Move("jumps", self._jumps),)

    def _latent_u(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """U given the partition (James, Lijoi and Prünster 2009), and any jumps that the chain holds."""
        moved = update_latents(key, problem.levy, state.sizes, state.weights.root)
        return state.with_root(moved), Info(moved.log_u != state.weights.root.log_u)

    def _jumps(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """The jumps given the partition and U: one for each cluster, and the tilted measure's largest."""
        sizes = (problem.capacity.num_filled, self.on_one_cpu)
        root = draw_jumps(key, problem.levy, state.sizes, state.weights.root, *sizes)
        return state.with_root(root), Info()

    def partition_density(self, state: State, now: Problem) -> Callable[[Problem], Array]:
        """The density of the labels and the latent variables, as a function of the measures'
        distributions.
        """
        sizes = state.sizes
        return lambda problem: log_partition_density(problem.levy, sizes, state.weights.root)

    def log_prior(self, problem: Problem, log_root: Array, values: Values) -> Terms:
        """The density of the sites of :meth:`values`, given the root's."""
        return {}

    def log_masses(self, state: State, problem: Problem, slots: Array, units: Any) -> Array:
        """The log weights of these slots for these units, up to a term for each unit."""
        return state.weights.root.log_jumps[slots, None]

    def expected_sizes(self, state: State, problem: Problem) -> Array:
        """The number of units that each slot expects, as a function of the measures alone."""
        return len(state.labels) * jax.nn.softmax(state.weights.root.log_jumps)

    def is_crowded(self, state: State, problem: Problem, is_stranded: Array) -> Array:
        """Whether a sizeable cluster outside the movable slots shows that those are too few."""
        return is_stranded

    def seat_in_turn(
        self, key: Array, state: State, problem: Problem, passes: int
    ) -> tuple[State, Array]:
        """U, then each label given the others and U: Neal's (2000) algorithm 3. And any overflow."""
        rows = problem.rows
        room = problem.capacity.room
        root = state.weights.root
        prior = rows.base.tracker()
        arguments = (key, passes, problem.levy, prior, room, state.labels, rows.rows, root.log_u)
        labels, log_u, overflow = natively(
            _seat_with_latent,
            *arguments,
            rows.present is not None,
            longest_sum=longest_sum(prior, room),
        )
        return state._replace(labels=labels).with_root(root._replace(log_u=log_u)), overflow

    def split_in_turn(
        self, key: Array, state: State, problem: Problem, attempts: int
    ) -> tuple[State, Info]:
        log_opening = log_opening_weight(problem.levy, state.weights.root.log_u)
        urn = FlatHalves(as_float(problem.levy.discount), log_opening)
        labels, _, rate = split_in_turn(
            key, attempts, urn, problem.rows, problem.capacity.room, state.labels
        )
        return state._replace(labels=labels), Info(rate)

    def split_at_once(
        self, key: Array, state: State, problem: Problem, layouts: Split
    ) -> tuple[Array, Weights]:
        """The log prior ratio of a split, and the weights that hold if the move is accepted."""
        sizes = cluster_sizes(layouts.sides, 2)
        # Under any other measure, the chain holds the clusters' jumps.
        if not isinstance(problem.levy, GeneralizedGammaProcess):
            root = state.weights.root
            log_parts, log_whole, log_ratio = cut_jump(
                key, problem.levy, root, layouts, jnp.maximum(sizes, 1)
            )
            moved = jnp.where(layouts.pair.is_split, log_parts, log_whole)
            log_jumps = root.log_jumps.at[layouts.slots].set(moved)
            return log_ratio + (sizes * (log_parts - log_whole)).sum(), Weights(
                root._replace(log_jumps=log_jumps)
            )
        s = as_float(problem.levy.discount)
        left, right = sizes
        log_opening = log_opening_weight(problem.levy, state.weights.root.log_u)
        log_ratio = log_beta(left - s, right - s) + log_rising(left + right - s, -s)
        return log_opening - gammaln(1 - s) + log_ratio, state.weights
