"""The block that composes weights, atoms and labels, and chooses their sizes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import Numeric, PyTree
from numpyro_levy.clustering.atoms import ConjugateAtoms, SlicedAtoms, occupied_atoms
from numpyro_levy.clustering.imputation import filled, first_imputations, missing_cells
from numpyro_levy.clustering.labels import AllAtOnce, ReversibleJumps, ScanSplits, SequentialSplits
from numpyro_levy.clustering.rows import ConjugateRows
from numpyro_levy.clustering.start import Start
from numpyro_levy.clustering.state import (
    Atoms,
    Capacity,
    Problem,
    State,
)
from numpyro_levy.clustering.weights import FlatWeights
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Context, Info, Move, Options, Terms
from numpyro_levy.infer.measure_block import MeasureBlock
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.slots import Slots
from numpyro_levy.random.bits import split
from numpyro_levy.random.ferguson_klass import count_below
from numpyro_levy.special.quadrature import along_first_axis

# Buffers are sized as for no more than this many units, so that a draw does not grow with the data.
MAX_SIZED_FOR = 1000
# Capacity for clusters is twice the prior's expectation, within these limits.
LEAST_ROOM, MOST_ROOM = 96, 512
# Slots come in multiples of this, which fill the processor's vectors. It is also the least spare.
SLOT_BLOCK = 16
CHECKED_UNITS = 256
LOG_U_GRID = np.linspace(-30, 60, 181)


def typical_prior(exponents: np.ndarray | None, n: int) -> tuple[float, float]:
    """A typical log U and number of clusters: U is about n / T, and ψ(1 / T) is about 1."""
    if exponents is None:
        return float(np.log(n)), 0.0
    exponents = exponents.reshape(len(LOG_U_GRID), -1).max(1)
    log_u = LOG_U_GRID[np.argmax(exponents >= min(1.0, exponents[-1] / 2))] + np.log(n)
    return round(min(log_u, 30.0), 1), float(np.interp(log_u, LOG_U_GRID, exponents))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClusteringBlock(MeasureBlock):
    """A family adds how its sites become a :class:`Problem`, and the density that it assumes."""

    weights: FlatWeights
    atoms: SlicedAtoms
    labels: AllAtOnce
    splits: SequentialSplits | ScanSplits | ReversibleJumps | None
    first_labels: Start
    # The most units that one partition holds.
    num_units: int
    # Whether the measure has finitely many jumps, which every draw counts.
    is_finite: bool = False
    least_room: int = LEAST_ROOM

    def problem(self, snapshot: Snapshot) -> Problem:
        raise NotImplementedError

    def log_jacobian(self, snapshot: Snapshot) -> Numeric:
        """What a transform of the data adds to their density."""
        return 0.0

    @property
    def capacity(self) -> Capacity:
        return Capacity(self.room, self.num_slots, self.num_active, self.num_filled)

    @property
    def is_seated_freely(self) -> bool:
        """Whether a row can open any slot, so that none has to be movable."""
        return False

    def num_movable(self) -> int:
        return policy.NUM_MOVABLE

    def with_shared(self, snapshot: Snapshot, values: Values) -> Snapshot:
        """The model with its shared sites at these values."""
        if not self.atoms.shared:
            return snapshot
        shared = {name: values[name] for name, _ in self.atoms.shared}
        return snapshot.model.run(snapshot.values(snapshot.latents()) | shared)

    @property
    def has_shared_sites(self) -> bool:
        return bool(self.atoms.shared)

    def parts(self, sites: dict[str, Any]) -> list[Any]:
        """The data of each likelihood site."""
        raise NotImplementedError

    def identities(self, snapshot: Snapshot, values: Values) -> list[tuple[Array, Array]]:
        """What the shared sites' moves assume, and the evidence that judges a move of the data."""
        has_evidence = isinstance(self.atoms, ConjugateAtoms) and self.atoms.data_move
        if not (has_evidence or self.atoms.shared):
            return []
        shown = self.problem(snapshot)
        true = self.problem(self.with_shared(snapshot, values))
        pairs = [move.identity(shown, true) for _, move in self.atoms.shared]
        if has_evidence and not self.atoms.gap_window:
            # The model's own predictive distribution is the density of a unit that is assigned alone.
            alone = jnp.concatenate([part.log_in_rest() for part in self.parts(snapshot.sites)])
            size = min(len(alone), CHECKED_UNITS)
            labels = jnp.arange(len(alone))
            assumed = shown.rows.log_evidence(jnp.where(labels < size, labels, -1), size)
            pairs.append((alone[:size].sum(), assumed))
        return pairs

    def log_prior(self, snapshot: Snapshot, values: Values) -> Terms:
        """The density that the moves assume for the atoms, and for the masses of any groups."""
        problem = self.problem(snapshot)
        g = self.measure_at(snapshot, values)
        terms = self.atom_terms(problem.base, g.stored_atoms)
        return terms | self.weights.log_prior(problem, values[f"{self.name}_log_jumps"], values)

    def data(self, state: State, context: Context) -> Problem:
        problem = self.problem(context.snapshot)
        problem = problem._replace(iteration=context.iteration, num_warmup=context.num_warmup)
        if not isinstance(problem.rows, ConjugateRows):
            return problem
        # The barrier keeps XLA from folding constant data into every operation that reads them.
        rows = problem.rows._replace(rows=lax.optimization_barrier(problem.rows.rows))
        return problem._replace(rows=rows, given_rows=rows)

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        return self.inspect_problem(self.problem(snapshot))

    def inspect_problem(self, problem: Problem) -> dict[str, PyTree]:
        grid = along_first_axis(LOG_U_GRID, len(problem.levy.batch_shape))
        found = {"levy": problem.levy, "exponents": problem.levy.laplace_exponent_at_log(grid)}
        return found | self.weights.inspect(problem)

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        n = self.num_units
        levy = found["levy"]
        log_u, expected = typical_prior(found["exponents"], min(n, MAX_SIZED_FOR))
        level = self.matched_level(levy, levy and levy.tilt(np.exp(log_u)))
        room = options.max_clusters or int(np.clip(2 * expected, self.least_room, MOST_ROOM))
        room = min(n, room)
        num_slots = num_active = room + level
        if self.keep:
            movable = min(options.max_clusters or self.num_movable(), n + SLOT_BLOCK)
            num_active = max(level, SLOT_BLOCK, 0 if self.is_seated_freely else movable)
            num_slots = -(-(room + num_active) // SLOT_BLOCK) * SLOT_BLOCK
        capacity = Capacity(room, num_slots, num_active, num_slots if self.keep else level)
        capacity = self.labels.resized(capacity, options)
        weights = dataclasses.replace(self.weights, first_log_u=min(log_u, round(np.log(n) + 3, 1)))
        return dataclasses.replace(
            self,
            **capacity._asdict(),
            weights=weights.settle(found, options, capacity),
            overflow_message=self.describe_overflow(
                capacity.room, None if self.is_seated_freely else capacity.num_active
            ),
        )

    def start(self, key: Array, snapshot: Snapshot) -> State:
        shared = {name: site.start(snapshot) for name, site in self.atoms.shared}
        return self.start_on(key, shared, self.problem(self.with_shared(snapshot, shared)))

    def start_on(self, key: Array, shared: Values, problem: Problem) -> State:
        label_key, atom_key = split(key)
        imputed = first_imputations(problem.rows) if self.atoms.gap_window else None
        problem = problem._replace(rows=filled(problem.rows, imputed))
        labels = self.labels.follow_mask(
            self.first_labels(label_key, problem), problem.rows.present
        )
        atoms = Atoms(self.atoms.start(atom_key, labels, problem), imputed, shared)
        return State(
            labels,
            self.weights.start(labels, problem),
            atoms,
            jnp.int32(0) if self.is_finite else None,
        )

    def seen_from(self, problem: Problem, state: State) -> Problem:
        """The problem with what the chain holds of it, such as the values in the rows' missing values."""
        return problem._replace(rows=filled(problem.given_rows, state.atoms.imputed))

    def bind(self, *moves: Move) -> tuple[Move, ...]:
        """The moves, each of which sees the problem as the one before has left it."""

        def run(move: Move, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
            return move.run(key, state, self.seen_from(problem, state))

        return tuple(move._replace(run=partial(run, move)) for move in moves)

    def resume(self, state: State, problem: Problem) -> State:
        return state._replace(labels=self.labels.follow_mask(state.labels, problem.rows.present))

    def resumptions(self) -> tuple[Move, ...]:
        return self.bind(*(Move(site.move_name, site.draw) for _, site in self.atoms.shared))

    def moves(self) -> tuple[Move, ...]:
        return self.bind(
            *self.labels.moves(self.weights),
            *self.atoms.moves(),
            *([self.splits.move(self.weights)] if self.splits else []),
            *self.labels.weight_moves(self.weights),
        )

    def _measure_moves(self) -> tuple[Move, ...]:
        """The atoms and the rows' own weights, and then all that is drawn given those."""
        return self.bind(
            *self.atoms.completions(),
            *self.weights.completions(),
            *self.labels.completions(self.weights),
            *self.imputations(self.atoms.gap_window, self.labels.weights_of_one_row(self.weights)),
        )

    def completions(self) -> tuple[Move, ...]:
        upper = self.bind(*self.weights.upper_completions())
        return (*upper, *self._measure_moves()) if self.labels.needs_measure else upper

    def conclusions(self) -> tuple[Move, ...]:
        moves = () if self.labels.needs_measure else self._measure_moves()
        return (
            (*moves, *self.bind(Move("dropped_jumps", _count_dropped))) if self.is_finite else moves
        )

    def imputations(self, window: int, weights: FlatWeights | None) -> tuple[Move, ...]:
        if not self.atoms.gap_window:
            return ()
        run = partial(missing_cells, window=window, weights=weights)
        return (Move("missing_cells", run),)

    def marginal(self, state: State, now: Snapshot) -> Callable[[Snapshot], Array]:
        present = self.seen_from(self.problem(now), state)
        evidence = self.atoms.evidence(state, present)
        log_partition = self.weights.partition_density(state, present)

        def log_marginal(snapshot: Snapshot) -> Array:
            problem = self.seen_from(self.problem(snapshot), state)
            total = log_partition(problem) + evidence(problem)
            return total + self.log_jacobian(snapshot) + snapshot.log_prob(state.atoms.shared)

        return log_marginal

    def mean_atom(self, state: State, now: Snapshot) -> Array:
        rows = now.requests[self.name].base.unconstrain(state.atoms.values)
        sizes = state.sizes[:, None]
        return jnp.where(sizes > 0, sizes * rows, 0.0).sum(0) / jnp.maximum(sizes.sum(), 1)

    def shifted(self, state: State, now: Snapshot, shift: Array) -> tuple[State, Array]:
        base = now.requests[self.name].base
        rows = base.unconstrain(occupied_atoms(state))
        atoms, log_density = base.constrain(rows + shift)
        log_jacobians = jnp.where(state.sizes > 0, log_density - base.log_prob(atoms), 0.0)
        return state.with_atoms(atoms), log_jacobians.sum()

    def slots(self, state: State) -> Slots:
        return Slots(state.labels, state.atoms.values, *state.weights.root)

    def values(self, state: State) -> Values:
        return super().values(state) | self.weights.values(state.weights) | state.atoms.shared

    def draws(self, state: State) -> Values:
        root = state.weights.root
        draws = super().draws(state) | {f"{self.name}_log_u": root.log_u}
        if self.is_finite:
            listed = jnp.sum(root.log_jumps > -jnp.inf, axis=-1, dtype=jnp.int32)
            draws[f"{self.name}_num_components"] = listed + state.num_dropped
        return draws


def _count_dropped(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
    """The tilted measure's jumps below the smallest that an empty slot holds."""
    root = state.weights.root
    log_cutoff = jnp.where(state.sizes > 0, jnp.inf, root.log_jumps).min()
    tilted = problem.levy.tilt_at_log(root.log_u)
    return state._replace(num_dropped=count_below(key, tilted, log_cutoff)), Info()
