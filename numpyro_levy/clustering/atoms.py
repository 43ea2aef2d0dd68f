"""The atoms: how well does each cluster fit a row?"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, as_float, take
from numpyro_levy._native import natively, sum_by_label
from numpyro_levy.bases import NormalInverseGamma, NormalInverseWishart
from numpyro_levy.clustering.shared import CovarianceMove, SharedMove, shared_moves
from numpyro_levy.clustering.state import (
    Problem,
    State,
)
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.request import Request
from numpyro_levy.infer import policy
from numpyro_levy.infer.atom_moves import refill_atoms, slice_atoms
from numpyro_levy.infer.block import Info, Move, Options
from numpyro_levy.infer.reading import Reading
from numpyro_levy.special.sums import TERMS_PER_LANE, cluster_sums, summarize


@dataclasses.dataclass(frozen=True, kw_only=True)
class SlicedAtoms:
    """Atoms under any kernel. The chain holds those of the occupied slots."""

    # Whether the data or the kernel depend on a latent site outside the block.
    data_move: bool
    shared: tuple[tuple[str, SharedMove], ...] = ()
    # The rows whose missing values a sweep redraws.
    gap_window: int = 0

    def start(self, key: Array, labels: Array, problem: Problem) -> PyTree:
        """For each slot, the draw from the base that best fits its units."""
        size = problem.capacity.num_slots
        atoms = jax.tree.map(as_float, problem.base.sample(key, (size,)))
        fits = jnp.maximum(problem.rows.log_kernel(atoms), -1e20)
        return take(atoms, jnp.argmax(cluster_sums(fits.T, labels, size), axis=1))

    def moves(self) -> tuple[Move, ...]:
        return (Move("sliced_atoms", _sliced_atoms),)

    def completions(self) -> tuple[Move, ...]:
        return (Move("empty_atoms", _empty_atoms),)

    def evidence(self, state: State, now: Problem) -> Callable[[Problem], Array]:
        """The density of the data given the partition, with the empty slots integrated out."""
        is_occupied = state.sizes > 0
        atoms = occupied_atoms(state)

        def log_evidence(problem: Problem) -> Array:
            total = jnp.where(is_occupied, problem.base.log_prob(atoms), 0.0).sum()
            if self.data_move:
                total += problem.rows.log_assigned(atoms, state.labels).sum()
            return total

        return log_evidence


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConjugateAtoms(SlicedAtoms):
    """Atoms under a conjugate base's own kernel, which the moves integrate out."""

    on_one_cpu: bool

    @classmethod
    def of(
        cls,
        reading: Reading,
        options: Options,
        root: Request,
        num_rows: int,
        data_sources: frozenset,
        kinds: tuple[type[SharedMove], ...] = (CovarianceMove,),
    ) -> Self:
        """`data_sources` are the latent sites on which the rows depend, and `kinds` the moves on offer."""
        base = root.base.conjugate
        shared = shared_moves(reading, root, kinds, data_sources) if options.shares else {}
        return cls(
            on_one_cpu=options.on_one_cpu,
            data_move=bool(data_sources - set(shared)),
            shared=tuple(shared.items()),
            gap_window=policy.gap_window(num_rows, base.num_columns) if base.imputes else 0,
        )

    def start(self, key: Array, labels: Array, problem: Problem) -> PyTree:
        """Any valid atoms will do, since the first sweep draws them."""
        base = problem.rows.base
        atom = as_float(base.support.feasible_like(jnp.zeros(base.event_shape)))
        return jnp.broadcast_to(atom, (problem.capacity.num_slots, *atom.shape))

    def moves(self) -> tuple[Move, ...]:
        return ()

    def completions(self) -> tuple[Move, ...]:
        return (Move("conjugate_atoms", partial(_conjugate_atoms, on_one_cpu=self.on_one_cpu)),)

    def evidence(self, state: State, now: Problem) -> Callable[[Problem], Array]:
        if self.data_move:
            return lambda problem: problem.rows.log_evidence(state.labels, state.num_slots)
        clusters = now.rows.summarize(state.labels, state.num_slots)
        if not (self.on_one_cpu and policy.skips_empty_slots(now.rows.base.event_shape)):
            return lambda problem: problem.rows.base.log_evidence(clusters).sum()
        size = math.gcd(state.num_slots, policy.SLOTS_AT_A_TIME)
        order = jnp.argsort(state.sizes == 0).reshape(-1, size)
        batches = (state.sizes[order[:, 0]] > 0, take(clusters, order))

        def log_evidence(problem: Problem) -> Array:
            def of_batch(batch: tuple[Array, PyTree]) -> Array:
                is_used, own = batch
                return lax.cond(
                    is_used,
                    lambda: problem.rows.base.log_evidence(own).sum(),
                    lambda: jnp.zeros(()),
                )

            return lax.map(of_batch, batches).sum()

        return log_evidence


def occupied_atoms(state: State) -> PyTree:
    """Unused slots hold a copy of an occupied atom, so that their gradients stay finite."""
    is_occupied = state.sizes > 0
    slots = jnp.where(is_occupied, jnp.arange(state.num_slots), jnp.argmax(is_occupied))
    return take(state.atoms.values, slots)


def num_following(base: AtomLaw) -> int:
    """The coordinates that can follow the general sites: all, unless their meaning moves too."""
    is_continuous = not any(part.support.is_discrete for part in base.parts.values())
    return sum(base.coordinate_counts) if is_continuous and base.has_fixed_support else 0


def _sliced_atoms(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
    """Each occupied atom given its observations, by slice sampling."""

    def log_likelihood(atoms: PyTree) -> Array:
        each = problem.rows.log_assigned(atoms, state.labels)
        return cluster_sums(each, state.labels, state.num_slots)

    atoms = slice_atoms(key, problem.base, state.atoms.values, state.sizes, log_likelihood)
    return state.with_atoms(atoms), Info()


def _empty_atoms(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
    """The atoms of the empty slots from the base."""
    atoms = refill_atoms(key, problem.base, state.atoms.values, state.sizes > 0)
    return state.with_atoms(atoms), Info()


def _scalar_parts(key: Array, base: NormalInverseGamma, clusters: PyTree) -> tuple[Array, ...]:
    """Means and variances apart, since a short last axis would rule out vector instructions."""
    return jnp.unstack(base.sample_posterior(key, clusters), axis=-1)


def _conjugate_atoms(
    key: Array, state: State, problem: Problem, on_one_cpu: bool
) -> tuple[State, Info]:
    """Every atom from its posterior, which is the base if it has no observations."""
    rows = problem.rows
    base = problem.rows.base
    size = state.num_slots
    # On small data, dispatching each operation on its own would cost as much as assigning the rows.
    is_native = on_one_cpu and len(rows.rows) <= TERMS_PER_LANE
    if is_native and isinstance(base, NormalInverseGamma | NormalInverseWishart):
        clusters = natively(summarize, rows.rows, rows.row_labels(state.labels), size, sum_by_label)
    else:
        clusters = rows.summarize(state.labels, size)
    if isinstance(base, NormalInverseGamma):
        parts = natively(_scalar_parts, key, base, clusters, longest_sum=size)
        return state.with_atoms(jnp.stack(parts, -1)), Info()
    return state.with_atoms(base.sample_posterior(key, clusters)), Info()
