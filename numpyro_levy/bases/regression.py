"""The conjugate base of mixtures of linear regressions."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info
from numpyro_levy._checks import parameter
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.distributions.latent import Check, LatentDistribution
from numpyro_levy.distributions.standard import Student
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split, standard_normal
from numpyro_levy.special.elementary import log_gamma_evidence, log_gamma_of_log, log_rising
from numpyro_levy.special.matrices import cholesky, invert_lower
from numpyro_levy.special.sums import ClusterSummary

MAX_ADDED_COLUMNS = 8


class _Posterior(NamedTuple):
    """One cluster's law of the coefficients and the variance. It is also the base's tracker."""

    coefficients: Array
    # W, with WᵀW the inverse precision matrix, which rounding cannot make indefinite.
    whitener: Array
    log_determinant: Array
    concentration: Array
    rate: Array
    # Γ(concentration + 1/2) / Γ(concentration), which has a recurrence.
    gamma_ratio: Array

    def _fit(self, row: Array) -> tuple[Array, Array]:
        x = row[:-1]
        y = row[-1]
        return (self.whitener * x).sum(1), y - (x * self.coefficients).sum()

    def log_prob(self, y: Array) -> Array:
        white, residual = self._fit(y)
        width = 2 * self.rate * (1 + (white**2).sum())
        log_height = jnp.log(self.gamma_ratio / jnp.sqrt(math.pi * width))
        return log_height - (self.concentration + 0.5) * jnp.log1p(residual**2 / width)

    def add(self, row: Array, weight: Numeric) -> "_Posterior":
        """Least squares with one more row of this weight. The concentration is left alone."""
        white, residual = self._fit(row)
        growth = jnp.maximum(1 + weight * (white**2).sum(), float_info().eps)
        root = jnp.sqrt(growth)
        gain = (white[:, None] * self.whitener).sum(0)
        rate = self.rate + weight * residual**2 / (2 * growth)
        return self._replace(
            coefficients=self.coefficients + weight * residual / growth * gain,
            whitener=self.whitener - weight / (root * (1 + root)) * white[:, None] * gain,
            log_determinant=self.log_determinant - jnp.log(root),
            rate=jnp.maximum(rate, float_info().eps * self.rate),
        )

    def observe(self, y: Array, sign: int) -> "_Posterior":
        return self.add(y, sign)._replace(
            concentration=self.concentration + sign / 2,
            gamma_ratio=(self.concentration + min(sign, 0) / 2) / self.gamma_ratio,
        )


class RegressionBase(LatentDistribution, ConjugateBase):
    """variance ~ InverseGamma(concentration, rate), coefficients ~ Normal(loc, variance / precision_scale).

    `loc` is a vector of p numbers, and `precision_scale` one number or p of them. An atom is the p
    coefficients and then the variance, so the event shape is ``(p + 1,)``. The kernel is
    Normal(x · coefficients, variance) for a row x of ``InfiniteMixture(g, covariates=…)``. No
    intercept is added, so include a column of ones. Reference: De Iorio, Müller, Rosner and
    MacEachern (2004), An ANOVA model for dependent random measures.

    >>> base = nl.RegressionBase([1.0, 2.0], 0.1, 3.0, 1.0)
    >>> float(base.predictive(jnp.array([1.0, 0.5])).mean)
    2.0
    """

    takes_covariates = True
    arg_constraints = {
        "loc": constraints.real_vector,
        "precision_scale": constraints.positive,
        "concentration": constraints.positive,
        "rate": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)
    value_constraint = Check(
        "coefficients_and_variance", 1, lambda x: jnp.isfinite(x).all(-1) & (x[..., -1] > 0)
    )

    def __init__(
        self,
        loc: Numeric,
        precision_scale: Numeric,
        concentration: Numeric,
        rate: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = parameter("loc", loc, low=-math.inf)
        self.precision_scale = parameter("precision_scale", precision_scale)
        self.concentration = parameter("concentration", concentration)
        self.rate = parameter("rate", rate)
        shape, scales = jnp.shape(self.loc), jnp.shape(self.precision_scale)
        if not shape or scales not in ((), shape[-1:]):
            raise ValueError(
                f"loc has shape {shape} and precision_scale has shape {scales}: give loc as a "
                "vector with one entry for each covariate, and precision_scale as one number or "
                "as such a vector."
            )
        batch = jnp.broadcast_shapes(shape[:-1], *map(jnp.shape, (self.concentration, self.rate)))
        super().__init__(batch, (shape[-1] + 1,), validate_args=validate_args)

    @property
    def _precisions(self) -> Array:
        return jnp.broadcast_to(as_float(self.precision_scale), (self.event_shape[0] - 1,))

    @staticmethod
    def _atom(centre: Array, offset: Array, log_variance: Array) -> Array:
        # A vague prior draws variances past the largest float, and those explain no data anyway.
        log_variance = jnp.minimum(log_variance, 0.7 * jnp.log(float_info().max))[..., None]
        coefficients = centre + offset * jnp.exp(log_variance / 2)
        variance = jnp.broadcast_to(jnp.exp(log_variance), (*coefficients.shape[:-1], 1))
        return jnp.concatenate([coefficients, variance], axis=-1)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        normal_key, gamma_key = split(key)
        shape = (*sample_shape, *self.batch_shape)
        standard = standard_normal(normal_key, (*shape, self.event_shape[0] - 1))
        log_variance = jnp.log(self.rate) - log_gamma(gamma_key, self.concentration, shape)
        return self._atom(self.loc, standard / jnp.sqrt(self._precisions), log_variance)

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        x = self.to_latent(value := as_float(value))
        return self.latent_log_prob(x) - self.log_jacobian(x, value)

    def log_jacobian(self, x: Array, value: Array) -> Array:
        power = (self.event_shape[0] + 1) / 2
        return power * jnp.log(value[..., -1]) - jnp.log(self._precisions).sum() / 2

    def from_latent(self, x: Array) -> Array:
        log_variance = x[..., -1] + jnp.log(self.rate / self.concentration)
        return self._atom(self.loc, x[..., :-1] / jnp.sqrt(self._precisions), log_variance)

    def to_latent(self, value: Array) -> Array:
        standard = (value[..., :-1] - self.loc) * jnp.sqrt(self._precisions / value[..., -1:])
        relative = jnp.log(value[..., -1] * self.concentration / self.rate)[..., None]
        shape = jnp.broadcast_shapes(standard.shape[:-1], relative.shape[:-1])
        parts = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in (standard, relative)]
        return jnp.concatenate(parts, axis=-1)

    def latent_log_prob(self, x: Array) -> Array:
        a = as_float(self.concentration)
        log_draw = jnp.log(a) - x[..., -1]
        normals = jax.scipy.stats.norm.logpdf(x[..., :-1]).sum(-1)
        return log_gamma_of_log(a, log_draw) + normals

    def kernel(self, atom: Array, covariates: Numeric = None) -> Distribution:
        terms = as_float(covariates) * atom[..., :-1]
        # XLA's sum along a short last axis takes ten times as long as adding the columns.
        is_short = terms.shape[-1] <= MAX_ADDED_COLUMNS
        mean = sum(jnp.unstack(terms, axis=-1)) if is_short else terms.sum(-1)
        return Normal(mean, jnp.sqrt(atom[..., -1]))

    def predictive(self, covariates: Numeric = None) -> Distribution:
        x = as_float(covariates)
        spread = self.rate * (1 + (x**2 / self._precisions).sum(-1)) / self.concentration
        return Student(2 * self.concentration, (x * self.loc).sum(-1), jnp.sqrt(spread))

    def as_rows(self, y: Numeric, covariates: Numeric) -> Array:
        return jnp.column_stack([as_float(covariates), as_float(y)])

    def row_log_prob(self, atom: Array, rows: Array) -> Array:
        return self.kernel(atom, rows[:, :-1]).log_prob(rows[:, -1])

    def _after(self, rate: Numeric, size: Array, mean: Array, scatter: Array) -> _Posterior:
        """The deviations from the mean row are absorbed first, so that no large squares cancel."""
        loc = as_float(self.loc)
        within = scatter[:-1, :-1]
        with_y = scatter[:-1, -1]
        # Collinear covariates leave the matrix singular to rounding, so its diagonal is rounded up.
        rounding = 2 * len(loc) * float_info().eps * jnp.diag(within)
        lower = cholesky(within + jnp.diag(self._precisions + rounding))
        whitener = invert_lower(lower)
        white = (whitener * (with_y + self._precisions * loc)).sum(1)
        coefficients = (white[:, None] * whitener).sum(0)
        error = jnp.append(-coefficients, 1.0)
        squares = jnp.maximum((error[:, None] * scatter * error).sum(), 0.0)
        squares += (self._precisions * (coefficients - loc) ** 2).sum()
        concentration = self.concentration + size / 2
        return _Posterior(
            coefficients,
            whitener,
            -jnp.log(jnp.diag(lower)).sum(),
            concentration,
            rate + squares / 2,
            jnp.exp(log_rising(concentration, 0.5)),
        ).add(mean, size)

    def log_carrier(self, rows: Array) -> Array:
        return jnp.zeros(len(rows))

    def tracker(self) -> _Posterior:
        (size,) = self.event_shape
        return self._after(self.rate, jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))

    def trackers(self, clusters: ClusterSummary) -> _Posterior:
        return jax.vmap(partial(self._after, self.rate))(*clusters)

    def log_evidence(self, clusters: ClusterSummary) -> Array:
        added = jax.vmap(partial(self._after, 0.0))(*clusters)
        each = log_gamma_evidence(self.concentration, self.rate, clusters.sizes / 2, added.rate)
        each += added.log_determinant - self.tracker().log_determinant
        return jnp.where(clusters.sizes > 0, each, 0.0)

    def sample_posterior(self, key: Array, clusters: ClusterSummary) -> Array:
        normal_key, gamma_key = split(key)
        found = self.trackers(clusters)
        standard = standard_normal(normal_key, found.coefficients.shape)
        log_variance = jnp.log(found.rate) - log_gamma(gamma_key, found.concentration)
        offset = (standard[:, :, None] * found.whitener).sum(1)
        return self._atom(found.coefficients, offset, log_variance)
