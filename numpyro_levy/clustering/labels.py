"""The labels of exchangeable rows: how are the rows assigned?"""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import as_float, take
from numpyro_levy.clustering.reversible_jump import reversible_jump
from numpyro_levy.clustering.scan_split import scan_split_merge
from numpyro_levy.clustering.state import (
    Capacity,
    Problem,
    State,
)
from numpyro_levy.infer.block import Info, Move, Options, changed_share
from numpyro_levy.infer.slots import reallocate

# When kernels are streamed, a slot takes part only if it expects this many observations.
LEAST_EXPECTED = 0.02


@dataclasses.dataclass(frozen=True, kw_only=True)
class AllAtOnce:
    """Every label given the measure. Other kinds of labels have its methods."""

    streams: bool = False
    # Whether every sweep must draw the atoms and the jumps.
    needs_measure = True

    def moves(self, weights: Any) -> tuple[Move, ...]:
        return ()

    def completions(self, weights: Any) -> tuple[Move, ...]:
        return (Move("blocked_labels", partial(self._relabel, weights=weights)),)

    def weight_moves(self, weights: Any) -> tuple[Move, ...]:
        return weights.moves()

    def resized(self, capacity: Capacity, options: Options) -> Capacity:
        return capacity

    def weights_of_one_row(self, weights: Any) -> Any:
        """The weights, if they alone give one row's prior. Otherwise None."""
        return weights

    def follow_mask(self, labels: Array, present: Array | None) -> Array:
        """Labels for just the rows that are present. A resumed run may have another mask."""
        seated = jnp.where(labels < 0, jnp.maximum(labels.max(), 0), labels)
        return seated if present is None else jnp.where(present, seated, -1)

    def priorities(self, state: State, problem: Problem, weights: Any) -> Array:
        """Labels move among the `num_active` slots of highest priority, without any at -inf."""
        log_jumps = state.weights.root.log_jumps
        if not self.streams:
            return log_jumps
        is_large = log_jumps >= lax.top_k(log_jumps, problem.capacity.num_active)[0][-1]
        is_expected = weights.expected_sizes(state, problem) >= LEAST_EXPECTED
        return jnp.where(is_large & is_expected, log_jumps, -jnp.inf)

    def _relabel(
        self, key: Array, state: State, problem: Problem, weights: Any
    ) -> tuple[State, Info]:
        """P(label = k) ∝ the unit's weight on k · kernel(y | atom_k)."""
        priority = self.priorities(state, problem, weights)
        least = as_float(-1e30) if self.streams else None
        capacity = problem.capacity

        def logits_of(slots: Array) -> Array:
            fits = problem.rows.log_kernel(take(state.atoms.values, slots))
            return weights.log_masses(state, problem, slots, slice(None)) + fits

        labels, info = reallocate(
            key, state.labels, priority, capacity.num_active, logits_of, least
        )
        overflow = weights.is_crowded(state, problem, info.overflow)
        overflow |= jnp.sum(state.sizes > 0) > capacity.room
        return state._replace(labels=labels), info._replace(overflow=overflow)


@dataclasses.dataclass(frozen=True, kw_only=True)
class OneAtATime(AllAtOnce):
    """Each label given the others, with the atoms and the rows' own measures integrated out."""

    passes: int
    needs_measure = False

    def moves(self, weights: Any) -> tuple[Move, ...]:
        def run(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
            moved, overflow = weights.seat_in_turn(key, state, problem, self.passes)
            return moved, Info(changed_share(state.labels, moved.labels), overflow)

        return (Move("collapsed_labels", run),)

    def weight_moves(self, weights: Any) -> tuple[Move, ...]:
        return weights.moves_after_seating()

    def completions(self, weights: Any) -> tuple[Move, ...]:
        return ()


@dataclasses.dataclass(frozen=True)
class SequentialSplits:
    attempts: int

    def move(self, weights: Any) -> Move:
        run = partial(weights.split_in_turn, attempts=self.attempts)
        return Move("sequential_split_merge", run)


@dataclasses.dataclass(frozen=True)
class ScanSplits:
    # It is tried once in this many draws.
    period: int

    def is_due(self, problem: Problem) -> Array:
        return problem.iteration % self.period == 0

    def propose(
        self, key: Array, state: State, problem: Problem, weights: Any
    ) -> tuple[State, Info]:
        return scan_split_merge(key, state, problem, weights)

    def move(self, weights: Any) -> Move:
        def run(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
            def attempt() -> tuple[State, Array]:
                moved, info = self.propose(key, state, problem, weights)
                return moved, as_float(info.rate)

            if self.period == 1:
                return self.propose(key, state, problem, weights)
            moved, rate = lax.cond(self.is_due(problem), attempt, lambda: (state, jnp.zeros(())))
            return moved, Info(rate)

        return Move("scan_split_merge", run)


@dataclasses.dataclass(frozen=True)
class ReversibleJumps:
    def move(self, weights: Any) -> Move:
        return Move("reversible_jump", partial(reversible_jump, weights=weights))
