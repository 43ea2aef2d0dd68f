"""The moves of the sites that all clusters share, given the atoms."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import HIGHEST, as_float, take
from numpyro_levy.bases import NormalInverseGamma, NormalInverseWishart, ProductBase
from numpyro_levy.bases.shared import (
    CategoryShifts,
    SharedCovariance,
    shift_of_rows,
    variance_floor,
)
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.core.recorder import summarized_law
from numpyro_levy.core.request import Request
from numpyro_levy.infer.block import Info
from numpyro_levy.infer.model import Snapshot, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, split, standard_normal, to_normal
from numpyro_levy.special.matrices import cholesky, divide_by_lower, invert_lower


@dataclasses.dataclass(frozen=True)
class SharedMove:
    """The move of one site. It serves only where the model uses the site as the move assumes."""

    site: str
    law: ClassVar[Any]
    move_name: ClassVar[str]
    # Whether the rows depend on the site.
    moves_rows: ClassVar[bool] = False

    def serves(self, reading: Reading, root: Request) -> bool:
        """Whether the model's structure is the assumed one."""
        raise NotImplementedError

    def identity(self, shown: Problem, true: Problem) -> tuple[Array, Array]:
        """For the check, from the model at two values of the shared sites: two equal numbers."""
        raise NotImplementedError

    def start(self, snapshot: Snapshot) -> Array:
        raise NotImplementedError

    def draw(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        raise NotImplementedError


def shared_moves(
    reading: Reading, root: Request, kinds: tuple[type[SharedMove], ...], data_sources: frozenset
) -> dict[str, SharedMove]:
    """At most one of each kind, by its site. Any other site is left to the general move."""
    found = {}
    for kind in () if reading.foreign else kinds:
        for name, site in reading.latents.items():
            is_plain = type(site["fn"]) is kind.law and not site["fn"].batch_shape
            is_plain &= not is_scaled(site) and (name in data_sources) == kind.moves_rows
            if is_plain and kind(name).serves(reading, root):
                found[name] = kind(name)
                break
    return found


def _first_and_others(base: Any) -> tuple[Any, Any]:
    """The part of a base that takes a row's first cells, and all its other parts."""
    if not isinstance(base, ProductBase):
        return base, ()
    return take(base.stacks[0], 0), (take(base.stacks[0], slice(1, None)), base.stacks[1:])


def _digest(values: Array) -> Array:
    """A sum with uneven weights, in which no two faults cancel."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, jnp.shape(values)[-1:])
    return (jnp.nan_to_num(values) * weights).sum()


def _normals(state: State, size: int) -> tuple[Array, Array]:
    """Each slot's mean and precision matrix. An empty slot's precision is 0."""
    atoms = state.atoms.values.reshape(state.num_slots, -1)
    is_occupied = state.sizes > 0
    trils = jnp.sqrt(atoms[:, 1:2]) if size == 1 else atoms[:, size : size * (size + 1)]
    trils = jnp.where(is_occupied[:, None, None], trils.reshape(-1, size, size), jnp.eye(size))
    whiteners = is_occupied[:, None, None] * invert_lower(trils)
    return atoms[:, :size], jnp.matmul(whiteners.mT, whiteners, precision=HIGHEST)


@dataclasses.dataclass(frozen=True)
class ShiftsMove(SharedMove):
    law = CategoryShifts
    move_name = "category_shifts"
    moves_rows = True

    def serves(self, reading: Reading, root: Request) -> bool:
        first = _first_and_others(root.base.conjugate)[0]
        size = reading.sites[self.site]["fn"].shape()[2]
        if isinstance(first, NormalInverseWishart):
            is_normal = first.event_shape[-1] == size
        else:
            is_normal = isinstance(first, NormalInverseGamma) and size == 1
        laws = [summarized_law(reading.sites[name]) for name in reading.children([self.site])]
        is_on_root = all(
            law is not None and (law.g.root or law.g.name) == root.prefix for law in laws
        )
        return is_normal and isinstance(root.base.conjugate, ProductBase) and is_on_root

    def identity(self, shown: Problem, true: Problem) -> tuple[Array, Array]:
        """With their shifts put back, the rows are the same at any value of the site."""

        def restored(problem: Problem) -> Array:
            rows, present = problem.rows.rows, problem.rows.present
            sizes = jnp.abs(rows + shift_of_rows(problem.sites[self.site]["value"], rows))
            # A masked row holds a placeholder, which no shift has moved.
            return _digest(sizes if present is None else jnp.where(present[:, None], sizes, 0.0))

        return restored(shown), restored(true)

    def start(self, snapshot: Snapshot) -> Array:
        return jnp.zeros_like(as_float(snapshot.sites[self.site]["value"]))

    def draw(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """One category at a time. Given the rest, its levels are independent normal vectors."""
        last = state.atoms.shared[self.site]
        rows = problem.rows.rows
        labels = state.labels
        num_shifting, num_levels, size = last.shape
        num_slots = state.num_slots
        means, precisions = _normals(state, size)
        codes = rows[:, size : size + num_shifting]
        prior = jnp.eye(size) / problem.sites[self.site]["fn"].scale ** 2

        def redraw(residuals: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            shifts, code, noise = inputs
            is_seen = ~jnp.isnan(code) & (labels >= 0)
            level = jnp.nan_to_num(code).astype(jnp.int32)
            cells = jnp.where(is_seen, level * num_slots + labels, -1)
            terms = jnp.column_stack([jnp.ones(len(cells)), residuals + shifts[level]])
            sums = jax.ops.segment_sum(terms, cells, num_levels * num_slots)
            sums = sums.reshape(num_levels, num_slots, -1)
            precision = jnp.einsum("lk,kij->lij", sums[..., 0], precisions, precision=HIGHEST)
            pull = jnp.einsum("lkj,kij->li", sums[..., 1:], precisions, precision=HIGHEST)
            whitener = invert_lower(cholesky(precision + prior))
            white = (whitener * pull[:, None]).sum(2) + noise
            # Before the first sweep the atoms are placeholders, and say nothing.
            moved = jnp.where(problem.iteration > 0, (white[:, :, None] * whitener).sum(1), shifts)
            return residuals + is_seen[:, None] * (shifts - moved)[level], moved

        first = jnp.nan_to_num(rows[:, :size] - means[labels])
        residuals, shifts = lax.scan(
            redraw, first, (last, codes.T, standard_normal(key, last.shape))
        )
        state = state.with_shared(self.site, shifts)
        if state.atoms.imputed is None:
            return state, Info()
        # The chain holds a missing value less its shift, and this move leaves the missing value itself
        # as it is.
        imputed = state.atoms.imputed.at[:, :size].add(residuals - first)
        return state._replace(atoms=state.atoms._replace(imputed=imputed)), Info()


@dataclasses.dataclass(frozen=True)
class CovarianceMove(SharedMove):
    law = SharedCovariance
    move_name = "shared_covariance"

    def serves(self, reading: Reading, root: Request) -> bool:
        first = _first_and_others(root.base.conjugate)[0]
        if not isinstance(first, NormalInverseWishart):
            return False

        def all_else(snapshot: Snapshot) -> dict[str, Any]:
            first, others = _first_and_others(snapshot.requests[root.prefix].base.conjugate)
            # What is left of the first part's stack may be empty, and would still name its sources.
            others = [x for x in jax.tree.leaves(others) if jnp.size(x)]
            return {"": (first.loc, first.precision_scale, others)}

        is_alone = all(
            name == f"{root.prefix}_atoms" or summarized_law(reading.sites[name])
            for name in reading.children([self.site])
        )
        has_size = first.event_shape[-1] == reading.sites[self.site]["fn"].event_shape[0]
        return is_alone and has_size and self.site not in reading.sources(all_else)[""]

    def identity(self, shown: Problem, true: Problem) -> tuple[Array, Array]:
        """The base has the parameters that the site's own distribution would give it."""
        site = true.sites[self.site]
        first = _first_and_others(true.base.conjugate)[0]
        own = site["fn"].base(site["value"], first.precision_scale)
        return tuple(_digest(base.scale_matrix) + base.concentration for base in (first, own))  # type: ignore[return-value]

    def start(self, snapshot: Snapshot) -> Array:
        law = snapshot.sites[self.site]["fn"]
        return as_float(law.variance_scale * np.eye(law.event_shape[0]))

    def draw(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """It is Wishart but for the floor on the variance, which a Metropolis step allows for."""
        normal_key, gamma_key = split(key)
        last = state.atoms.shared[self.site]
        size = len(last)
        law = problem.sites[self.site]["fn"]
        eye = jnp.eye(size)
        tightness = law.tightness
        precisions = _normals(state, size)[1].sum(0)

        freedom = size + 2.0
        from_data = jnp.sum(state.sizes > 0) * (size + 1 + tightness)
        rate = freedom / law.variance_scale * eye + tightness * precisions
        halves = (freedom + from_data - np.arange(size)) / 2
        uniforms = open_uniform(normal_key, (size, size))  # Those above the diagonal are spare.
        bartlett = jnp.tril(to_normal(uniforms), -1)
        bartlett += jnp.diag(jnp.sqrt(2 * jnp.exp(log_gamma(gamma_key, halves))))
        factor = divide_by_lower(bartlett.T, cholesky(rate))
        proposed = jnp.matmul(factor.T, factor, precision=HIGHEST)

        pair = jnp.stack([proposed, last])
        lowers = cholesky(jnp.stack([pair + variance_floor(tightness) * eye, pair]))
        floored, plain = jnp.log(jnp.diagonal(lowers, axis1=-2, axis2=-1)).sum(-1)
        log_ratio = from_data * ((floored - plain)[0] - (floored - plain)[1])
        # Before the first sweep the atoms are placeholders, and say nothing.
        accepted = (jnp.log(uniforms[0, 1]) < log_ratio) & (problem.iteration > 0)
        return state.with_shared(self.site, jnp.where(accepted, proposed, last)), Info(accepted)
