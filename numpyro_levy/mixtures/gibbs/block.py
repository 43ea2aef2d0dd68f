"""The block of one measure and the mixtures on it: its two lists of moves, and its sizes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.random import fold_in, split

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.infer.block import Context, Info, Move, Options
from numpyro_levy.infer.measure_block import MeasureBlock
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.slots import Slots
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.mixtures.gibbs import moves, start
from numpyro_levy.mixtures.gibbs.rows import ConjugateRows, KernelRows, Problem
from numpyro_levy.mixtures.gibbs.sequential_split import sequential_split_merge
from numpyro_levy.mixtures.gibbs.split_merge import MANY_UNITS, reversible_jumps, split_merge
from numpyro_levy.mixtures.gibbs.weights import log_partition_density
from numpyro_levy.mixtures.observed import ObservedMixture
from numpyro_levy.special.quadrature import LOG_ZERO, along_first_axis
from numpyro_levy.special.sums import log_weighted_sum

# Buffers are sized as for no more than this many units, so that a draw does not grow with the data.
MAX_SIZED_FOR = 1000
# Room for clusters is twice the prior's expectation, within these limits.
LEAST_ROOM, MOST_ROOM = 96, 512
# The conditional method moves labels among this many slots, or half as many on large data.
NUM_MOVABLE = 64
# Slots come in multiples of this, which fill the processor's vectors. It is also the least spare.
SLOT_BLOCK = 16
LOG_U_GRID = np.linspace(-30, 60, 181)


def typical_prior(exponents: np.ndarray | None, n: int) -> tuple[float, float]:
    """A typical log U and number of clusters: U is about n / T, and ψ(1 / T) is about 1."""
    if exponents is None:
        return float(np.log(n)), 0.0
    exponents = exponents.reshape(len(LOG_U_GRID), -1).max(1)
    log_u = LOG_U_GRID[np.argmax(exponents >= min(1.0, exponents[-1] / 2))] + np.log(n)
    return round(min(log_u, 30.0), 1), float(np.interp(log_u, LOG_U_GRID, exponents))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MixtureBlock(MeasureBlock):
    # The number of units at each likelihood site.
    unit_counts: tuple[int, ...]
    is_conjugate: bool
    is_tilted_gamma: bool
    splits: bool
    # Whether the data or the kernel depend on a latent site outside the block.
    data_move: bool
    has_pilot: bool = False
    # The passes over the labels in one collapsed sweep.
    label_sweeps: int = 1
    # Room for the rows whose gaps the chain fills, or 0 if it fills none.
    gap_capacity: int = 0
    first_log_u: float = 0.0

    @property
    def num_units(self) -> int:
        """The most that one partition holds."""
        return sum(self.unit_counts)

    @property
    def is_collapsed(self) -> bool:
        return self.method == "collapsed"

    def parts(self, snapshot: Snapshot) -> list[ObservedMixture]:
        pairs = zip(self.likelihoods, self.unit_counts, strict=True)
        return [ObservedMixture(snapshot.sites[name], count) for name, count in pairs]

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return ~jnp.array([part.is_valid() for part in self.parts(snapshot)]).all()

    def problem(self, snapshot: Snapshot, iteration: Any = 0) -> Problem:
        request, parts = snapshot.requests[self.name], self.parts(snapshot)
        rows = ConjugateRows.of(parts) if self.is_conjugate else KernelRows(parts)
        return Problem(request.levy, request.base, rows, iteration, parts)

    def data(self, state: Slots, context: Context) -> Problem:
        problem = self.problem(context.snapshot, context.iteration)
        if not self.is_conjugate:
            return problem
        # The barrier keeps XLA from folding constant data into every operation that reads them.
        rows = jax.lax.optimization_barrier(problem.rows.rows)
        return problem._replace(rows=problem.rows._replace(rows=rows))

    def log_density(self, snapshot: Snapshot, values: Values) -> Array:
        problem = self.problem(snapshot)
        each = self.log_units(problem, self.measure_at(snapshot, values).normalize(), values)
        if problem.rows.present is not None:
            each = jnp.where(problem.rows.present, each, 0.0)
        return each.sum() + _log_jacobian(problem)

    def log_units(self, problem: Problem, g: RandomMeasure, values: Values) -> Array:
        """Each unit's log density with its label summed out."""
        terms = self.log_terms(problem, g.stored_atoms)
        return log_weighted_sum(
            jnp.maximum(jnp.append(g.log_jumps, g.log_remainder), LOG_ZERO), terms
        )

    def log_terms(self, problem: Problem, atoms: PyTree) -> Array:
        """Each atom's kernel and then the remainder's, by units, with any gaps integrated out."""
        rows = KernelRows(problem.parts) if self.gap_capacity else problem.rows
        rest = jnp.concatenate([part.log_in_rest() for part in problem.parts])
        return jnp.concatenate([rows.log_kernel(atoms), rest[None]])

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        problem = self.problem(snapshot)
        grid = along_first_axis(LOG_U_GRID, len(problem.levy.batch_shape))
        found = {"levy": problem.levy, "exponents": problem.levy.laplace_exponent_at_log(grid)}
        if self.gap_capacity:
            found["rows with gaps"] = jnp.isnan(problem.rows.rows).any(1).sum()
        return found

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        n, levy = self.num_units, found["levy"]
        log_u, expected = typical_prior(found["exponents"], min(n, MAX_SIZED_FOR))
        level = self.matched_level(levy, levy and levy.tilt(np.exp(log_u)))
        room = min(n, options.max_clusters or int(np.clip(2 * expected, LEAST_ROOM, MOST_ROOM)))
        num_slots = num_active = room + level
        if self.keep:
            movable = options.max_clusters or NUM_MOVABLE // (1 + (n >= MANY_UNITS))
            reallocates = not self.is_collapsed or self.has_pilot
            num_active = max(level, SLOT_BLOCK, min(movable, n + SLOT_BLOCK) * reallocates)
            num_slots = -(-(room + num_active) // SLOT_BLOCK) * SLOT_BLOCK
        gaps = found.get("rows with gaps")
        return dataclasses.replace(
            self,
            room=room,
            num_slots=num_slots,
            num_active=num_active,
            num_filled=num_slots if self.keep else level,
            first_log_u=min(log_u, round(np.log(n) + 3, 1)),
            gap_capacity=self._gap_capacity(gaps),
            overflow_message=self.describe_overflow(room, num_active * (not self.is_collapsed)),
        )

    def _gap_capacity(self, num_with_gaps: Any) -> int:
        if num_with_gaps is None or not num_with_gaps:
            return self.gap_capacity if num_with_gaps is None else 0
        return min(self.gap_capacity, 1 << int(num_with_gaps).bit_length())

    def start(self, key: Array, snapshot: Snapshot) -> Slots:
        return self.start_on(key, self.problem(snapshot))

    def first_labels(self, key: Array, problem: Problem) -> Array:
        rows = problem.rows
        if self.is_conjugate:  # Derived from the rows, the labels are sharded as those are.
            return jnp.zeros_like(rows.features()[:, 0], jnp.int32)
        count = min(start.NUM_SEEDS, max(self.room // 2, 1))
        return start.seeded_labels(key, rows.features(), rows.present, count)

    def start_on(self, key: Array, problem: Problem) -> Slots:
        label_key, atom_key, pilot_key, share_key = split(key, 4)
        rows, levy, labels = problem.rows, problem.levy, self.first_labels(label_key, problem)
        labels = labels if rows.present is None else jnp.where(rows.present, labels, -1)
        if self.is_conjugate:  # The first sweep draws the atoms.
            atom = as_float(rows.base.support.feasible_like(jnp.zeros(rows.base.event_shape)))
            atoms = jnp.broadcast_to(atom, (self.num_slots, *atom.shape))
        else:
            atoms = start.fitting_atoms(atom_key, problem, labels, self.num_slots)
        log_jump, log_u = 0.0, self.first_log_u
        if not isinstance(levy, GeneralizedGammaProcess):
            log_jump = levy.log_inverse_tail(jnp.minimum(levy.tail(0.0), 1.0) / 2)
            log_u = np.log(len(labels)) - log_jump
        state = Slots.first(labels, atoms, self.num_slots, log_jump, log_u)._replace(latent={})
        if self.gap_capacity:
            means = jnp.nan_to_num(jnp.nanmean(rows.rows, axis=0))
            imputed = jnp.where(rows.base.is_imputed_column, means, jnp.nan) + 0 * rows.features()
            state = state._replace(latent={"imputed": imputed})
        if not self.has_pilot:
            return state
        problem = problem._replace(rows=moves.filled_rows(state, rows))
        state = start.pilot_partition(pilot_key, state, problem, self._pilot_sweep)
        return moves.blocked_labels(share_key, state, problem, self.room, self.num_active)[0]

    def _pilot_sweep(self, key: Array, state: Slots, problem: Problem) -> Slots:
        block = dataclasses.replace(self, gap_capacity=0)
        for index, move in enumerate(
            (*MixtureBlock.moves(block), *MixtureBlock.completions(block))
        ):
            state = move.run(fold_in(key, index), state, problem)[0]
        return state

    def move(self, function: Callable[..., Any], name: str = "", **sizes: Any) -> Move:
        """A move with its sizes bound, which sees the rows with their gaps filled."""

        def run(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
            if self.gap_capacity:
                problem = problem._replace(rows=moves.filled_rows(state, problem.rows))
            return function(key, state, problem, **sizes)

        return Move(name or function.__name__, run)

    def resumptions(self) -> tuple[Move, ...]:
        if not self.is_nested:
            return ()
        return (self.move(moves.fresh_labels, room=self.room), *self.imputations(False))

    def moves(self) -> tuple[Move, ...]:
        if self.is_collapsed:
            sizes = {"room": self.room, "attempts": self.label_sweeps}
            return (
                *[self.move(sequential_split_merge, "split_merge", **sizes)] * self.splits,
                self.move(moves.collapsed_labels, room=self.room, sweeps=self.label_sweeps),
            )
        if self.is_conjugate:
            return (
                *[self.move(split_merge, "split_merge", room=self.num_slots)] * self.splits,
                self.move(moves.latent_u),
            )
        return (
            self.move(moves.sliced_atoms),
            *[self.move(reversible_jumps, "split_merge")] * self.splits,
            self.move(moves.latent_u),
        )

    def completions(self) -> tuple[Move, ...]:
        relabel = self.move(moves.blocked_labels, room=self.room, num_active=self.num_active)
        return (
            self.atom_completion(),
            self.move(moves.jumps, num_filled=self.num_filled, is_sequential=self.is_collapsed),
            *[relabel] * (not self.is_collapsed),
            *self.imputations(),
        )

    def atom_completion(self) -> Move:
        if self.is_conjugate:
            return self.move(moves.conjugate_atoms, is_sequential=self.is_collapsed)
        return self.move(moves.empty_atoms)

    def imputations(self, relabels: bool = True) -> tuple[Move, ...]:
        steps = [moves.labels_without_gaps] * (relabels)
        return tuple(
            Move(step.__name__, partial(step, capacity=self.gap_capacity))
            for step in [*steps, moves.missing_cells]
            if self.gap_capacity
        )

    def marginal(self, state: Slots, now: Snapshot) -> Callable[[Snapshot], Array]:
        clusters = self.summary(state, self.problem(now)) if not self.data_move else None

        def log_marginal(snapshot: Snapshot) -> Array:
            problem = self.problem(snapshot)
            total = self.log_partition(state, problem) + self.log_evidence(state, problem, clusters)
            return total + _log_jacobian(problem)

        return log_marginal

    def summary(self, state: Slots, problem: Problem) -> PyTree:
        if not self.is_conjugate:
            return None
        size = self.room if self.is_collapsed else self.num_slots
        return moves.filled_rows(state, problem.rows).summarize(state.labels, size)

    def log_partition(self, state: Slots, problem: Problem) -> Array:
        return log_partition_density(problem.levy, state.sizes, state)

    def log_evidence(self, state: Slots, problem: Problem, clusters: PyTree) -> Array:
        """The density of the data given the partition, with the empty slots integrated out."""
        if self.is_conjugate:
            clusters = self.summary(state, problem) if clusters is None else clusters
            return problem.rows.base.log_evidence(clusters).sum()
        # An empty slot's atom can be extreme, and would put NaN into the gradient.
        is_occupied = state.sizes > 0
        slots = jnp.where(is_occupied, jnp.arange(self.num_slots), jnp.argmax(is_occupied))
        atoms = jax.tree.map(lambda leaf: leaf[slots], state.atoms)
        total = jnp.where(is_occupied, problem.base.log_prob(atoms), 0.0).sum()
        return total + (
            problem.rows.log_assigned(atoms, state.labels).sum() if self.data_move else 0
        )

    def draws(self, state: Slots) -> Values:
        return super().draws(state) | {f"{self.name}_log_u": state.log_u}


def _log_jacobian(problem: Problem) -> Array:
    return sum((part.log_jacobian for part in problem.parts), as_float(0.0))
