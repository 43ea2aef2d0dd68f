"""Independent measures in a plate: the moves of one mixture, mapped over the members."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.random import split

from numpyro_levy._arrays import PyTree, as_float, take
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.infer.block import Info, Move, Options
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.slots import Slots
from numpyro_levy.mixtures.gibbs.block import MixtureBlock
from numpyro_levy.mixtures.gibbs.rows import ConjugateRows, Problem
from numpyro_levy.special.sums import cluster_sizes


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlateBlock(MixtureBlock):
    """Every leaf of its state has the members on its first axis, each with its own rows."""

    num_members: int
    # The most rows that one member has.
    capacity: int = 0

    @property
    def num_units(self) -> int:
        return self.capacity

    def problem(self, snapshot: Snapshot, iteration: Any = 0) -> Problem:
        problem = super().problem(snapshot, iteration)
        members, present = jnp.concatenate([p.members for p in problem.parts]), problem.rows.present
        return problem._replace(
            members=members if present is None else jnp.where(present, members, -1)
        )

    def over_members(self, function: Callable[..., Any], problem: Problem, *inputs: PyTree) -> Any:
        """function(*one member's inputs, its problem), stacked."""
        sizes = cluster_sizes(problem.members, self.num_members).astype(jnp.int32)
        starts = jnp.sum(problem.members < 0) + jnp.cumsum(sizes) - sizes
        places = jnp.arange(self.capacity)
        index = jnp.argsort(problem.members)[starts[:, None] + places]
        levy = jax.tree.map(lambda x: jnp.broadcast_to(as_float(x), sizes.shape), problem.levy)

        def one(levy: Any, rows: Array, present: Array, *inputs: PyTree) -> Any:
            own = ConjugateRows(problem.rows.base, rows, present)
            return function(*inputs, Problem(levy, problem.base, own, problem.iteration))

        return jax.vmap(one)(levy, problem.rows.rows[index], places < sizes[:, None], *inputs)

    def log_units(self, problem: Problem, g: RandomMeasure, values: Values) -> Array:
        def of_member(atoms: Array, log_weights: Array) -> Array:
            return jax.nn.logsumexp(log_weights[:, None] + self.log_terms(problem, atoms), axis=0)

        log_weights = jnp.column_stack([g.log_jumps, g.log_remainder])

        def add(found: Array, member: Array) -> tuple[Array, None]:
            own = of_member(*take((g.stored_atoms, log_weights), member))
            return jnp.where(problem.members == member, own, found), None

        return jax.lax.scan(add, jnp.zeros(len(problem.members)), jnp.arange(self.num_members))[0]

    def inspect(self, snapshot: Snapshot) -> dict[str, PyTree]:
        sizes = cluster_sizes(self.problem(snapshot).members, self.num_members)
        return super().inspect(snapshot) | {"most rows": sizes.max()}

    def settle(self, found: dict[str, PyTree], options: Options) -> Self:
        most = sum(self.unit_counts) if found["most rows"] is None else int(found["most rows"])
        return MixtureBlock.settle(dataclasses.replace(self, capacity=max(most, 2)), found, options)  # type: ignore[return-value]

    def start(self, key: Array, snapshot: Snapshot) -> Slots:
        return self.over_members(
            self.start_on, self.problem(snapshot), split(key, self.num_members)
        )

    def move(self, function: Callable[..., Any], name: str = "", **sizes: Any) -> Move:
        single = super().move(function, name, **sizes)

        def run(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
            state, info = self.over_members(
                single.run, problem, split(key, self.num_members), state
            )
            is_full = cluster_sizes(problem.members, self.num_members).max() > self.capacity
            return state, Info(jnp.mean(as_float(info.rate)), jnp.any(info.overflow) | is_full)

        return single._replace(run=run)

    def marginal(self, state: Slots, now: Snapshot) -> Callable[[Snapshot], Array]:
        def of_member(state: Slots, problem: Problem) -> Array:
            return self.log_partition(state, problem) + self.log_evidence(state, problem, None)

        def log_marginal(snapshot: Snapshot) -> Array:
            problem = self.problem(snapshot)
            log_jacobian = sum(part.log_jacobian for part in problem.parts)
            return self.over_members(of_member, problem, state).sum() + log_jacobian

        return log_marginal

    def count_clusters(self, state: Slots) -> Array:
        return jax.vmap(super().count_clusters)(state)
