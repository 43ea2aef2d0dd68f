"""Independent measures in a plate: the moves of one mixture, mapped over the members."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, as_float, take
from numpyro_levy.clustering.rows import ConjugateRows
from numpyro_levy.clustering.state import (
    Problem,
    State,
)
from numpyro_levy.infer.block import Info, Move, Options
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.mixtures.block import MixtureBlock
from numpyro_levy.random.bits import split
from numpyro_levy.special.sums import cluster_sizes


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlateBlock(MixtureBlock):
    """Every leaf of its state has the members on its first axis, each with its own rows."""

    num_members: int

    def _sizes(self, problem: Problem) -> tuple[Array, Array]:
        """Each row's member, or -1 if it is masked, and each member's number of rows."""
        members = problem.rows.row_labels(problem.members(jnp.zeros(())))
        return members, cluster_sizes(members, self.num_members).astype(jnp.int32)

    def over_members(self, function: Callable[..., Any], problem: Problem, *inputs: PyTree) -> Any:
        """function(*one member's inputs, its problem), stacked."""
        members, sizes = self._sizes(problem)
        places = jnp.arange(self.num_units)
        starts = jnp.sum(members < 0) + jnp.cumsum(sizes) - sizes
        index = jnp.argsort(members)[starts[:, None] + places]
        levy = jax.tree.map(lambda x: jnp.broadcast_to(as_float(x), sizes.shape), problem.levy)

        def one(levy: Any, rows: Array, present: Array, *inputs: PyTree) -> Any:
            own = ConjugateRows(problem.rows.base, rows, present)
            return function(*inputs, problem._replace(levy=levy, rows=own, given_rows=own))

        return jax.vmap(one)(levy, problem.rows.rows[index], places < sizes[:, None], *inputs)

    def log_units(self, problem: Problem, g: Any, values: Values) -> Array:
        members = self._sizes(problem)[0]
        log_weights = jnp.column_stack([g.log_jumps, g.log_remainder])

        def add(found: Array, member: Array) -> tuple[Array, None]:
            atoms, logs = take((g.stored_atoms, log_weights), member)
            own = jax.nn.logsumexp(logs[:, None] + self.log_terms(problem, atoms), axis=0)
            return jnp.where(members == member, own, found), None

        return lax.scan(add, jnp.zeros(len(members)), jnp.arange(self.num_members))[0]

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        # Masked rows count too, so that a run can be resumed with another mask.
        sizes = cluster_sizes(self.problem(snapshot).members(jnp.zeros(())), self.num_members)
        return super().inspect(snapshot) | {"most rows": sizes.max()}

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        most = self.num_units if found["most rows"] is None else int(found["most rows"])
        return MixtureBlock.settle(
            dataclasses.replace(self, num_units=max(most, 2)), found, options
        )  # type: ignore[return-value]

    def start(self, key: Array, snapshot: Snapshot) -> State:
        keys = split(key, self.num_members)
        return self.over_members(self.start_on, self.problem(snapshot), keys, {})

    def resume(self, state: State, problem: Problem) -> State:
        return self.over_members(super().resume, problem, state)

    def bind(self, *moves: Move) -> tuple[Move, ...]:
        def run(move: Move, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
            state, info = self.over_members(move.run, problem, split(key, self.num_members), state)
            is_full = self._sizes(problem)[1].max() > self.num_units
            return state, Info(jnp.mean(as_float(info.rate)), jnp.any(info.overflow) | is_full)

        return tuple(move._replace(run=partial(run, move)) for move in moves)

    def marginal(self, state: State, now: Snapshot) -> Callable[[Snapshot], Array]:
        def of_member(state: State, problem: Problem) -> Array:
            evidence = self.atoms.evidence(state, problem)(problem)
            return self.weights.partition_density(state, problem)(problem) + evidence

        def log_marginal(snapshot: Snapshot) -> Array:
            each = self.over_members(of_member, self.problem(snapshot), state)
            return each.sum() + self.log_jacobian(snapshot)

        return log_marginal

    def count_clusters(self, state: State) -> Array:
        return jax.vmap(super().count_clusters)(state)
