"""The sites that all clusters of a table share, and their moves given the atoms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.random import split

from numpyro_levy._arrays import (
    HIGHEST,
    Numeric,
    array_module,
    as_float,
)
from numpyro_levy.clustering.state import (
    Problem,
    State,
)
from numpyro_levy.infer.block import Info
from numpyro_levy.infer.model import Snapshot
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, standard_normal, to_normal
from numpyro_levy.special.matrices import cholesky, divide_by_lower, invert_lower

# Without a floor, duplicated points would drive the clusters' variance to zero.
MIN_VARIANCE = 1e-4
SHARED, SHIFTS = "cluster_covariance", "shifts"


def variance_floor(tightness: Numeric) -> Numeric:
    """What is added to the shared matrix. Tied values must not escape it through a tiny tightness."""
    return MIN_VARIANCE * array_module(tightness).maximum(1, 2 / tightness)


def _normals(state: State, size: int) -> tuple[Array, Array]:
    """Each slot's mean and precision matrix. An empty slot's precision is 0."""
    atoms, is_occupied = state.atoms.values.reshape(state.num_slots, -1), state.sizes > 0
    trils = jnp.sqrt(atoms[:, 1:2]) if size == 1 else atoms[:, size : size * (size + 1)]
    trils = jnp.where(is_occupied[:, None, None], trils.reshape(-1, size, size), jnp.eye(size))
    whiteners = is_occupied[:, None, None] * invert_lower(trils)
    return atoms[:, :size], jnp.matmul(whiteners.mT, whiteners, precision=HIGHEST)


def shift_of_rows(shifts: Array, codes: Array) -> Array:
    """The sum of each row's shifts. A category that is missing shifts nothing."""
    places = jnp.where(jnp.isnan(codes), shifts.shape[1], jnp.nan_to_num(codes)).astype(jnp.int32)
    padded = jnp.pad(shifts, ((0, 0), (0, 1), (0, 0)))
    return padded[np.arange(len(shifts)), places].sum(1)


@dataclasses.dataclass(frozen=True)
class CategoryShifts:
    """The move of what each level of each category adds to the numbers (Murray and Reiter 2016)."""

    move_name: str = "category_shifts"

    def start(self, snapshot: Snapshot) -> Array:
        return jnp.zeros_like(as_float(snapshot.sites[SHIFTS]["value"]))

    def draw(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """One category at a time. Given the rest, its levels are independent normal vectors."""
        last, rows, labels = state.atoms.shared[SHIFTS], problem.rows.rows, state.labels
        (num_shifting, num_levels, size), num_slots = last.shape, state.num_slots
        (means, precisions), codes = _normals(state, size), rows[:, size : size + num_shifting]
        prior = jnp.eye(size) / problem.sites["shift_scale"]["value"] ** 2

        def redraw(residuals: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            shifts, code, noise = inputs
            is_seen, level = (
                ~jnp.isnan(code) & (labels >= 0),
                jnp.nan_to_num(code).astype(jnp.int32),
            )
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
        state = state.with_shared(SHIFTS, shifts)
        if state.atoms.imputed is None:
            return state, Info()
        # The chain holds a gap less its shift, and this move leaves the gap itself as it is.
        imputed = state.atoms.imputed.at[:, :size].add(residuals - first)
        return state._replace(atoms=state.atoms._replace(imputed=imputed)), Info()


@dataclasses.dataclass(frozen=True)
class SharedCovariance:
    """The move of the matrix around which the clusters' covariances scatter."""

    move_name: str = "shared_covariance"

    def start(self, snapshot: Snapshot) -> Array:
        size = len(snapshot.sites[SHARED]["value"])
        return as_float(snapshot.sites["cluster_variance"]["value"] * np.eye(size))

    def draw(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """It is Wishart but for the floor on the variance, which a Metropolis step allows for."""
        (normal_key, gamma_key), last = split(key), state.atoms.shared[SHARED]
        size, sites = len(last), problem.sites
        eye, tightness = jnp.eye(size), sites["tightness"]["value"]
        precisions = _normals(state, size)[1].sum(0)

        freedom, from_data = size + 2.0, jnp.sum(state.sizes > 0) * (size + 1 + tightness)
        rate = freedom / sites["cluster_variance"]["value"] * eye + tightness * precisions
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
        return state.with_shared(SHARED, jnp.where(accepted, proposed, last)), Info(accepted)
