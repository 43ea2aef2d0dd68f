"""The block of one measure and the mixtures on it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, PyTree, as_float, take
from numpyro_levy.clustering.atoms import ConjugateAtoms
from numpyro_levy.clustering.block import ClusteringBlock
from numpyro_levy.clustering.jumps import Jumps
from numpyro_levy.clustering.state import Problem, State, Weights
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.foresight import stand_in
from numpyro_levy.infer.block import Context, Info, Move, Terms
from numpyro_levy.infer.model import Model, Snapshot, Values
from numpyro_levy.infer.slots import pack_labels
from numpyro_levy.mixtures.hierarchy import groups_of
from numpyro_levy.mixtures.observed import ObservedMixture, draw_labels
from numpyro_levy.mixtures.rows import KernelRows, conjugate_rows
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import fold_in, split
from numpyro_levy.special.quadrature import LOG_ZERO
from numpyro_levy.special.sums import log_weighted_sum


@dataclasses.dataclass(frozen=True, kw_only=True)
class MixtureBlock(ClusteringBlock):
    # The number of units at each likelihood site.
    unit_counts: tuple[int, ...]
    num_rows: int
    # The measures below the root, from the top down.
    group_names: tuple[str, ...] = ()

    @property
    def is_seated_freely(self) -> bool:
        return self.method == "collapsed" and not self.group_names

    def parts(self, sites: dict[str, Any]) -> list[ObservedMixture]:
        pairs = zip(self.likelihoods, self.unit_counts, strict=True)
        return [ObservedMixture(sites[name], count) for name, count in pairs]

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return ~jnp.array([part.is_valid() for part in self.parts(snapshot.sites)]).all()

    def problem(self, snapshot: Snapshot) -> Problem:
        request = snapshot.requests[self.name]
        parts = self.parts(snapshot.sites)
        rows = (
            conjugate_rows(parts) if isinstance(self.atoms, ConjugateAtoms) else KernelRows(parts)
        )
        return Problem(
            request.levy,
            request.base,
            rows,
            rows,
            self.capacity,
            snapshot.sites,
            groups=tuple(groups_of(snapshot, name) for name in self.group_names),
            members=lambda _: jnp.concatenate([part.members for part in parts]),
        )

    def log_jacobian(self, snapshot: Snapshot) -> Numeric:
        return sum(part.log_jacobian for part in self.parts(snapshot.sites))

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        snapshot = self.with_shared(snapshot, values)
        problem = self.problem(snapshot)
        each = self.log_units(problem, self.measure_at(snapshot, values).normalize(), values)
        if problem.rows.present is not None:
            each = jnp.where(problem.rows.present, each, 0.0)
        terms = self.log_prior(snapshot, values)
        by_site = jnp.split(each, np.cumsum(self.unit_counts)[:-1])
        for part, own in zip(self.parts(snapshot.sites), by_site, strict=True):
            terms[part.name] = own.sum() + part.log_jacobian
        return terms

    def log_units(self, problem: Problem, g: Any, values: Values) -> Array:
        """Each unit's log density with its label summed out."""
        terms = self.log_terms(problem, g.stored_atoms)
        if not self.group_names:
            log_weights = jnp.append(g.log_jumps, g.log_remainder)
            return log_weighted_sum(jnp.maximum(log_weights, LOG_ZERO), terms)
        lowest = values[f"{self.group_names[-1]}_log_jumps"]
        log_shares = jax.nn.log_softmax(lowest.reshape(-1, lowest.shape[-1])).T
        own = log_shares[:, problem.members(jnp.zeros(()))]
        return jax.nn.logsumexp(own + terms[: len(own)], axis=0)

    def log_terms(self, problem: Problem, atoms: PyTree) -> Array:
        """Each atom's kernel and then the remainder's, by units, with any missing values integrated out."""
        parts = self.parts(problem.sites)
        rows = KernelRows(parts) if self.atoms.gap_window else problem.rows
        rest = jnp.concatenate([part.log_in_rest() for part in parts])
        return jnp.concatenate([rows.log_kernel(atoms), rest[None]])

    def resumptions(self) -> tuple[Move, ...]:
        if not self.is_nested:
            return super().resumptions()
        refill = self.imputations(self.num_rows, None)
        return self.bind(Move("fresh_labels", self._fresh_labels), *refill)

    def _fresh_labels(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """All labels given the measure, remainder included, after other blocks have summed them out."""
        label_key, atom_key = split(key)
        size = state.num_slots
        labels, _ = draw_labels(label_key, self.parts(problem.sites))
        packed, occupied, overflow = pack_labels(labels, size + len(labels), self.room)
        # A unit in the remainder brings an atom of its own, from the points that stand for the base.
        pool = problem.base.pool()
        brought = take(pool, choose_rows(atom_key, problem.rows.log_kernel(pool)))
        candidates = jax.tree.map(
            lambda *x: as_float(jnp.concatenate(x)), state.atoms.values, brought
        )
        atoms = take(candidates, jnp.nonzero(occupied, size=size)[0])
        return state._replace(labels=packed).with_atoms(atoms), Info(overflow=overflow)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompactBlock(MixtureBlock):
    """Its draws hold each row's label, in place of the atoms and the groups' jumps."""

    def conclusions(self) -> tuple[Move, ...]:
        return ()

    def draws(self, state: State) -> Values:
        (group,) = self.group_names
        (level,) = state.weights.levels
        draws = super().draws(state)
        del draws[f"{group}_log_jumps"]
        # With no value at all, `Predictive` would draw the atoms from their prior without a word.
        draws |= {AtomLaw.site_name(self.name, x): as_float(jnp.nan) for x in self.part_names}
        labels = state.labels.astype(jnp.int16 if self.num_slots < 2**15 else jnp.int32)
        return draws | {f"{self.name}_labels": labels, f"{group}_log_u": level.log_u}

    def expand(self, key: Array, draw: Values, model: Model) -> Values:
        """The draw as a :class:`MixtureBlock` would have stored it."""
        (group,) = self.group_names
        draw = dict(draw)
        labels = draw.pop(f"{self.name}_labels")
        log_u = draw.pop(f"{group}_log_u")
        # Those are the placeholders of atoms, which may be another block's.
        given = {x: v for x, v in draw.items() if not (x.endswith("_atoms") and v.ndim == 0)}
        snapshot = model.run(given, otherwise=stand_in)
        state = self.start_on(key, snapshot.values(dict(self.atoms.shared)), self.problem(snapshot))
        log_jumps = draw[f"{self.name}_log_jumps"]
        root = Jumps(log_jumps[:-1], log_jumps[-1], draw[f"{self.name}_log_u"])
        weights = Weights(root, (state.weights.levels[0]._replace(log_u=log_u),))
        state = state._replace(labels=labels.astype(jnp.int32), weights=weights)
        problem = self.data(state, Context(snapshot, jnp.int32(1), lambda _: jnp.zeros(())))
        for number, move in enumerate(super().conclusions()):
            state = move.run(fold_in(key, number), state, problem)[0]
        return draw | super().draws(state)
