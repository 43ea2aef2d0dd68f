"""The conjugate base of multivariate normal mixtures."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    constraints,
)
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import HIGHEST, Numeric, Shape, as_float, float_info, is_traced
from numpyro_levy._checks import covariance, parameter, require
from numpyro_levy._native import natively
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.bases.wishart_draws import bartlett_diagonal, draw_atoms
from numpyro_levy.distributions.latent import Check, LatentDistribution
from numpyro_levy.distributions.standard import NormalVector, StudentVector
from numpyro_levy.special.elementary import (
    log_gamma_of_log,
    log_rising,
    quick_log,
    quick_log1p,
    stirling_error,
)
from numpyro_levy.special.matrices import cholesky, divide_by_lower, invert_lower
from numpyro_levy.special.sums import ClusterSummary

# Clusters take the first free slots, so the later chunks of this many are mostly empty.
SLOTS_AT_A_TIME = 8
# Up to here, factorising every slot's matrix costs less than skipping some.
MAX_CHEAP_DIMENSION = 6


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(-1)


def _log_diagonal(lower: Array) -> Array:
    return jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1))


def _where_occupied(
    function: Callable[[ClusterSummary], Any], clusters: ClusterSummary, if_empty: Any
) -> Any:
    """The function of a few slots at a time, which spares the empty ones their factorisations."""
    size = len(clusters.sizes)
    if size <= SLOTS_AT_A_TIME or clusters.means.shape[-1] <= MAX_CHEAP_DIMENSION:
        return function(clusters)
    blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (SLOTS_AT_A_TIME, *x.shape)), if_empty)

    def in_chunks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -size % SLOTS_AT_A_TIME)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, SLOTS_AT_A_TIME, *x.shape[1:])

    found = jax.lax.map(
        lambda chunk: jax.lax.cond(chunk.sizes.any(), function, lambda _: blank, chunk),
        jax.tree.map(in_chunks, clusters),
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], found)


class _VectorTracker(NamedTuple):
    loc: Array
    precision_scale: Array
    concentration: Array
    whitener: Array  # W with WWᵀ the inverse scale matrix, which rounding cannot make indefinite
    log_height: Array
    gamma_ratio: Array  # What one more observation does to the height's gamma functions.

    def _whiten(self, y: Array) -> Array:
        # A sum of whole rows, which is the order that XLA gives vector instructions.
        return ((y - self.loc)[:, None] * self.whitener).sum(0)

    def log_prob(self, y: Array) -> Array:
        distance = (self._whiten(y) ** 2).sum()
        shrink = self.precision_scale / (self.precision_scale + 1)
        return self.log_height - (self.concentration + 1) / 2 * quick_log1p(shrink * distance)

    def _change(self, white: Array, sign: int) -> tuple[Array, Array, Array]:
        """The factor by which |scale matrix|^½ grows, the new log height and the new gamma ratio."""
        old = self.precision_scale
        new = self.precision_scale + sign
        size = len(white)
        root = jnp.sqrt(jnp.maximum(1 + sign * old / new * (white**2).sum(), float_info().eps))
        larger = self.concentration + max(sign, 0)
        next_ratio = larger / ((larger - size) * self.gamma_ratio)
        gamma_change = self.gamma_ratio if sign > 0 else 1 / next_ratio
        shrink_change = size / 2 * quick_log(new * (old + 1) / ((new + 1) * old))
        return root, self.log_height + quick_log(gamma_change / root) + shrink_change, next_ratio

    def observe(self, y: Array, sign: int) -> "_VectorTracker":
        white = self._whiten(y)
        scale = self.precision_scale + sign
        root, log_height, gamma_ratio = self._change(white, sign)
        weight = sign * self.precision_scale / (scale * root * (1 + root))
        whitener = self.whitener - weight * _apply(self.whitener, white)[:, None] * white
        loc = self.loc + sign * (y - self.loc) / scale
        return _VectorTracker(
            loc, scale, self.concentration + sign, whitener, log_height, gamma_ratio
        )

    def log_prob_without(self, y: Array) -> Array:
        root, log_height, _ = self._change(self._whiten(y), -1)
        return log_height + self.concentration * quick_log(root)


class NormalInverseWishart(LatentDistribution, ConjugateBase):
    """Σ ~ InverseWishart(concentration, scale_matrix), mean ~ Normal(loc, Σ / precision_scale).

    In d dimensions the concentration (degrees of freedom) must exceed d - 1, and the mean of Σ is
    scale_matrix / (concentration - d - 1). An atom has shape ``(d + 1, d)``: its first row is the
    mean and the others are the lower Cholesky factor of Σ. The kernel is multivariate normal.
    Reference: Müller, Erkanli and West (1996), Bayesian curve fitting using multivariate normal
    mixtures.

    >>> base = nl.NormalInverseWishart(jnp.zeros(2), 0.1, 4.0, jnp.eye(2))
    >>> base.kernel(base.sample(jax.random.key(0))).event_shape
    (2,)
    """

    arg_constraints = {
        "loc": constraints.real_vector,
        "precision_scale": constraints.positive,
        "concentration": constraints.positive,
        "scale_matrix": constraints.dependent,
    }
    reparametrized_params = list(arg_constraints)
    value_constraint = Check(
        "mean_and_cholesky", 2, lambda x: constraints.lower_cholesky(x[..., 1:, :])
    )

    def __init__(
        self,
        loc: Numeric,
        precision_scale: Numeric,
        concentration: Numeric,
        scale_matrix: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = parameter("loc", loc, low=-math.inf)
        self.precision_scale = parameter("precision_scale", precision_scale)
        self.concentration = parameter("concentration", concentration)
        self.scale_matrix = covariance("scale_matrix", scale_matrix, self.loc)
        size = self.scale_matrix.shape[-1]
        if not is_traced(self.concentration):
            cure = f"in {size} dimensions, choose a concentration above {size - 1}."
            require(self.concentration > size - 1, "concentration", self.concentration, cure)
        scalars = map(jnp.shape, (self.precision_scale, self.concentration))
        batch_shape = jnp.broadcast_shapes(
            self.loc.shape[:-1], self.scale_matrix.shape[:-2], *scalars
        )
        super().__init__(batch_shape, (size + 1, size), validate_args=validate_args)

    @property
    def _size(self) -> int:
        return self.event_shape[1]

    @property
    def _scale_tril(self) -> Array:
        # A far outlier leaves the matrix singular to rounding, so its diagonal is rounded up.
        rounding = 2 * self._size * float_info().eps * jnp.eye(self._size)
        return cholesky(as_float(self.scale_matrix) * (1 + rounding))

    @property
    def _half_freedoms(self) -> Array:
        """Bartlett's factor A has A_ii² / 2 ~ Gamma of these, and standard normals below."""
        return (as_float(self.concentration)[..., None] - np.arange(self._size)[::-1]) / 2

    def _draw_arguments(self, trils: Array, shape: Shape) -> list[Array]:
        """The arguments of `draw_atoms` after its key, with a row for each of `shape` draws."""
        parts = (self.loc, self.precision_scale, self._half_freedoms, trils)
        ends = [(self._size,) * rank for rank in (1, 0, 1, 2)]
        return [
            jnp.broadcast_to(as_float(part), shape + end).reshape(math.prod(shape), *end)
            for part, end in zip(parts, ends, strict=True)
        ]

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        atoms = draw_atoms(key, *self._draw_arguments(self._scale_tril, shape))
        return atoms.reshape(*shape, *self.event_shape)

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        value = as_float(value)
        size = self._size
        inverse = invert_lower(value[..., 1:, :])
        log_diagonal = _log_diagonal(value[..., 1:, :])
        distance = (_apply(inverse, value[..., 0, :] - self.loc) ** 2).sum(-1)
        # In terms of Bartlett's factor, no two large terms cancel at a large concentration.
        bartlett = jnp.matmul(inverse, self._scale_tril, precision=HIGHEST)
        log_gammas = 2 * (_log_diagonal(self._scale_tril) - log_diagonal) - math.log(2)
        each = log_gamma_of_log(self._half_freedoms, log_gammas)
        each += np.arange(size)[::-1] / 2 * log_gammas - (2 + np.arange(size)) * log_diagonal
        constant = size / 2 * jnp.log(2 * self.precision_scale / math.pi)
        constant -= size * (size - 1) / 4 * math.log(math.pi)
        squares = (jnp.tril(bartlett, -1) ** 2).sum((-2, -1)) + self.precision_scale * distance
        return constant + each.sum(-1) - squares / 2

    @property
    def latent_size(self) -> int:
        return self._size * (self._size + 3) // 2

    def _split_latent(self, x: Array) -> tuple[Array, Array, Array]:
        size, half = self._size, self._half_freedoms
        log_gammas = jnp.log(half) + x[..., size : 2 * size] / jnp.sqrt(half)
        return x[..., :size], log_gammas, x[..., 2 * size :]

    def from_latent(self, x: Array) -> Array:
        standard, log_gammas, below = self._split_latent(x)
        square = jnp.zeros((*x.shape[:-1], self._size, self._size))
        bartlett = square.at[..., *np.tril_indices(self._size, -1)].set(below)
        bartlett += bartlett_diagonal(log_gammas)[..., None] * jnp.eye(self._size)
        tril = jnp.tril(divide_by_lower(self._scale_tril, bartlett))
        mean = self.loc + _apply(tril, standard) / jnp.sqrt(self.precision_scale)[..., None]
        tril = jnp.broadcast_to(tril, (*mean.shape, self._size))
        return jnp.concatenate([mean[..., None, :], tril], axis=-2)

    def to_latent(self, value: Array) -> Array:
        inverse = invert_lower(value[..., 1:, :])
        half = self._half_freedoms
        standard = (
            _apply(inverse, value[..., 0, :] - self.loc) * jnp.sqrt(self.precision_scale)[..., None]
        )
        bartlett = jnp.matmul(inverse, self._scale_tril, precision=HIGHEST)
        diagonal = (2 * _log_diagonal(bartlett) - jnp.log(2 * half)) * jnp.sqrt(half)
        return jnp.concatenate(
            [standard, diagonal, bartlett[..., *np.tril_indices(self._size, -1)]], -1
        )

    def latent_log_prob(self, x: Array) -> Array:
        standard, log_gammas, below = self._split_latent(x)
        half = self._half_freedoms
        gammas = log_gamma_of_log(half, log_gammas) - jnp.log(half) / 2
        normals = jax.scipy.stats.norm.logpdf(jnp.concatenate([standard, below], axis=-1))
        return gammas.sum(-1) + normals.sum(-1)

    def kernel(self, atom: Array) -> Distribution:
        # NumPyro would check the factor with some twenty small programs.
        return NormalVector(atom[..., 0, :], scale_tril=atom[..., 1:, :], validate_args=False)

    def row_log_prob(self, atom: Array, rows: Array) -> Array:
        # One small inverse and a product are several times faster than a solve for each row.
        white = jnp.matmul(rows - atom[0], invert_lower(atom[1:]).T, precision=HIGHEST)
        log_height = -_log_diagonal(atom[1:]).sum() - self._size * math.log(2 * math.pi) / 2
        return log_height - (white**2).sum(-1) / 2

    def predictive(self) -> Distribution:
        freedom = as_float(self.concentration) - self._size + 1
        spread = jnp.sqrt((1 + 1 / self.precision_scale) / freedom)
        tril = spread[..., None, None] * self._scale_tril
        return StudentVector(freedom, as_float(self.loc), tril, validate_args=False)

    def _added_matrix(self, clusters: ClusterSummary) -> Array:
        """What each cluster adds to the scale matrix."""
        means = clusters.means - self.loc
        sizes = clusters.sizes
        weight = self.precision_scale * sizes / (self.precision_scale + sizes)
        return clusters.scatter + weight[:, None, None] * means[:, :, None] * means[:, None, :]

    def posterior(self, clusters: ClusterSummary) -> "NormalInverseWishart":
        sizes = clusters.sizes
        scale = self.precision_scale + clusters.sizes
        loc = self.loc + (sizes / scale)[:, None] * (clusters.means - self.loc)
        matrix = self.scale_matrix + self._added_matrix(clusters)
        return NormalInverseWishart(loc, scale, self.concentration + sizes, matrix)

    def log_normalizer(self) -> Array:
        # Stirling's formula, less a term linear in the concentration that would swamp float32.
        half = self._half_freedoms
        middle = as_float(self.concentration)[..., None] / 2
        main = middle * (jnp.log(half) - 2 * _log_diagonal(self._scale_tril))
        rest = (half - middle - 0.5) * jnp.log(half) + stirling_error(half)
        return (main + rest).sum(-1) - self._size / 2 * jnp.log(self.precision_scale)

    def log_carrier(self, rows: Array) -> Array:
        return jnp.zeros(len(rows))

    def tracker(self) -> _VectorTracker:
        size, tril = self._size, self._scale_tril
        scale, freedom = as_float(self.precision_scale), as_float(self.concentration)
        log_height = (
            log_rising((freedom + 1 - size) / 2, size / 2)
            + size / 2 * jnp.log(scale / (math.pi * (scale + 1)))
            - _log_diagonal(tril).sum(-1)
        )
        log_ratio = log_rising((freedom + 1) / 2, 0.5) - log_rising((freedom + 1 - size) / 2, 0.5)
        return _VectorTracker(
            as_float(self.loc),
            scale,
            freedom,
            invert_lower(tril).mT,
            log_height,
            jnp.exp(log_ratio),
        )

    def log_evidence(self, clusters: ClusterSummary) -> Array:
        # As a difference of normalisers it would be mere noise at a large concentration, and a
        # sampler that learns the concentration could get stuck on a peak of that noise.
        tril = self._scale_tril
        half = self._half_freedoms
        eye = jnp.eye(self._size)
        whitener = invert_lower(tril)
        rounding = 2 * self._size * float_info().eps * eye

        def evidence(clusters: ClusterSummary) -> Array:
            added = self._added_matrix(clusters)
            added = jnp.einsum("ij,kjl,ml->kim", whitener, added, whitener, precision=HIGHEST)
            added *= 1 + rounding
            below = jnp.tril(cholesky(eye + added), -1)
            pivots = jnp.diagonal(added, axis1=-2, axis2=-1) - (below**2).sum(-1)
            growth = jnp.log1p(jnp.maximum(pivots, 0.0))
            step = clusters.sizes[:, None] / 2
            terms = (
                (half - 0.5) * jnp.log1p(step / half)
                - self.concentration / 2 * growth
                + step * (jnp.log(half + step) - 2 * _log_diagonal(tril) - growth)
                + (stirling_error(half + step) - stirling_error(half))
            )
            return terms.sum(-1) - self._size / 2 * jnp.log1p(clusters.sizes / self.precision_scale)

        return _where_occupied(evidence, clusters, jnp.zeros(()))

    def sample_posterior(self, key: Array, clusters: ClusterSummary) -> Array:
        trils = _where_occupied(
            lambda some: self.posterior(some)._scale_tril, clusters, self._scale_tril
        )
        arguments = self.posterior(clusters)._draw_arguments(trils, clusters.sizes.shape)
        return natively(draw_atoms, key, *arguments, longest_sum=clusters.means.size)

    def trackers(self, clusters: ClusterSummary) -> _VectorTracker:
        return _where_occupied(super().trackers, clusters, self.tracker())
