"""The conjugate base of a table whose numbers follow a regression: a switching autoregression."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from numpyro_levy._arrays import HIGHEST, Numeric, Shape, as_float, float_info
from numpyro_levy._checks import count, parameter, require
from numpyro_levy.bases.columns import RowLaw
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.bases.normal_inverse_wishart import NormalInverseWishart
from numpyro_levy.bases.product import ProductBase
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.standard import NormalVector
from numpyro_levy.random.bits import split, standard_normal
from numpyro_levy.special.matrices import cholesky, invert_lower
from numpyro_levy.special.sums import ClusterSummary, summarize


class _Moved(Law):
    """The distribution of shift + factor · row, where both act on the row's numbers alone."""

    pytree_data_fields = ("law", "shift", "factor")
    support = RowLaw.support

    def __init__(self, law: RowLaw, shift: Array, factor: Array) -> None:
        self.law, self.shift, self.factor = law, shift, factor
        super().__init__(shift.shape[:-1], law.event_shape, validate_args=False)

    def log_prob(self, value: Numeric) -> Array:
        log_factors = jnp.where(jnp.isnan(value), 0.0, jnp.log(self.factor)).sum(-1)
        return self.law.log_prob_of_moved((value - self.shift) / self.factor, value) - log_factors

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.shift + self.factor * self.law.sample(key, (*sample_shape, *self.batch_shape))


class _Fitted(NamedTuple):
    """One cluster's regression, with its intercept integrated out."""

    slopes: Array
    # W, with WᵀW the inverse of the slopes' precision matrix.
    whitener: Array
    residual_scatter: Array


class _Guide(NamedTuple):
    """A predictive distribution that ignores the slopes' uncertainty. It only shapes proposals."""

    slopes: Array
    table: Any

    def log_prob(self, row: Array) -> Array:
        cells, x = jnp.split(row, [len(row) - len(self.slopes)])
        return self.table.log_prob(cells - _shift(self.slopes, x, len(cells)))


def _shift(slopes: Array, x: Array, width: int) -> Array:
    shift = jnp.matmul(x, slopes, precision=HIGHEST)
    return jnp.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(0, width - shift.shape[-1])])


class LaggedBase(ConjugateBase):
    """A :class:`ProductBase` whose first part, a normal vector centred at 0, has slopes on covariates.

    Given that part's covariance Σ, each covariate's slopes are Normal(0, Σ / precision). An atom is
    the product's atom and then the slopes. With lagged values as the covariates of an
    :class:`InfiniteHMM`, it gives a switching vector autoregression. Reference: Fox, Sudderth, Jordan
    and Willsky (2011), Bayesian nonparametric inference of switching dynamic linear models.

    >>> numbers = nl.NormalInverseWishart(jnp.zeros(2), 0.3, 4.0, jnp.eye(2))
    >>> nl.LaggedBase(nl.ProductBase([numbers]), num_covariates=4, precision=10.0).event_shape
    (14,)
    """

    takes_covariates = takes_missing = imputes = True
    support = constraints.real_vector
    pytree_data_fields = ("table", "precision")
    pytree_aux_fields = ("slopes_shape",)

    def __init__(self, table: ProductBase, num_covariates: int, precision: Numeric) -> None:
        first = table.stacks[0] if isinstance(table, ProductBase) else None
        if not isinstance(first, NormalInverseWishart) or table.runs[0].length > 1:
            raise TypeError(
                f"table = {table!r}: give a ProductBase whose first part, and no other, is a "
                "NormalInverseWishart."
            )
        if any(run.cell_shape for run in table.runs[1:]):
            raise ValueError("table has several normal vectors: join them into its first part.")
        require(first.loc == 0, "loc", first.loc, "centre the numbers, and give a loc of zeros.")
        self.table = table
        self.precision = parameter("precision", precision)
        self.slopes_shape = (count("num_covariates", num_covariates), *table.runs[0].cell_shape)
        super().__init__(
            (), (table.event_shape[0] + math.prod(self.slopes_shape),), validate_args=False
        )

    @property
    def num_covariates(self) -> int:
        return self.slopes_shape[0]

    @property
    def num_columns(self) -> int:
        return self.table.num_columns

    @property
    def is_imputed_column(self) -> np.ndarray:
        return np.pad(self.table.is_imputed_column, (0, self.num_covariates))

    def check_cells(self, name: str, table: Any) -> Any:
        return self.table.check_cells(name, table)

    def _split(self, atom: Array) -> tuple[Array, Array]:
        own, slopes = jnp.split(atom, self.table.event_shape, axis=-1)
        return own, slopes.reshape(*atom.shape[:-1], *self.slopes_shape)

    def _tril(self, own: Array) -> Array:
        return self.table.split(own)[0][..., 1:, :]

    def _noise(self, key: Array, own: Array) -> Array:
        """For each covariate, a Normal(0, Σ) vector."""
        standard = standard_normal(key, (*own.shape[:-1], *self.slopes_shape))
        return jnp.matmul(standard, self._tril(own).mT, precision=HIGHEST)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        own_key, slope_key = split(key)
        own = self.table.sample(own_key, sample_shape)
        slopes = self._noise(slope_key, own) / jnp.sqrt(self.precision)
        return jnp.concatenate([own, slopes.reshape(*sample_shape, -1)], -1)

    def log_prob(self, value: Numeric) -> Array:
        own, slopes = self._split(value)
        tril = self._tril(own)[..., None, :, :] / jnp.sqrt(self.precision)
        law = NormalVector(jnp.zeros(tril.shape[-1]), scale_tril=tril, validate_args=False)
        return self.table.log_prob(own) + law.log_prob(slopes).sum(-1)

    def kernel(self, atom: Array, covariates: Numeric = None) -> Distribution:
        own, slopes = self._split(atom)
        shift = _shift(slopes, as_float(covariates), self.num_columns)
        return _Moved(self.table.kernel(own), shift, jnp.ones(()))

    @property
    def _intercept_precision(self) -> Array:
        return self.table.stacks[0].precision_scale[0]

    def predictive(self, covariates: Numeric = None) -> Distribution:
        growth = (as_float(covariates) ** 2).sum(-1, keepdims=True) / self.precision
        factor = jnp.sqrt(1 + growth / (1 + 1 / self._intercept_precision))
        factor = jnp.where(self.table.is_imputed_column, factor, 1.0)
        return _Moved(self.table.predictive(), 0 * factor, factor)

    def as_rows(self, y: Numeric, covariates: Numeric) -> Array:
        return jnp.column_stack([as_float(y), as_float(covariates)])

    def _centred(self, atom: Array, rows: Array) -> tuple[Array, Array, Array]:
        own, slopes = self._split(atom)
        cells, x = jnp.split(rows, [self.num_columns], axis=-1)
        shift = _shift(slopes, x, self.num_columns)
        return own, cells - shift, shift

    def row_log_prob(self, atom: Array, rows: Array) -> Array:
        return self.table.row_log_prob(*self._centred(atom, rows)[:2])

    def fill(self, key: Array, atom: Array, row: Array) -> Array:
        own, cells, shift = self._centred(atom, row)
        return row.at[: self.num_columns].set(shift + self.table.fill(key, own, cells))

    def summarize(
        self, rows: Array, labels: Array, num_clusters: int
    ) -> tuple[ClusterSummary, list]:
        """The covariates with the numbers, and the parts after the first."""
        cells, x = jnp.split(rows, [self.num_columns], axis=1)
        joint = jnp.column_stack([x, cells[:, : self.slopes_shape[1]]])
        others = self.table.summarize(cells, labels, num_clusters)[1:]
        return summarize(joint, labels, num_clusters), others

    def _fit(self, joint: ClusterSummary) -> _Fitted:
        size, prior = self.num_covariates, self._intercept_precision
        weight = (prior * joint.sizes / (prior + joint.sizes))[:, None, None]
        moments = joint.scatter + weight * joint.means[:, :, None] * joint.means[:, None, :]
        # Rounding must not make the precision or the residuals' scatter indefinite.
        moments *= 1 + 4 * moments.shape[-1] * float_info().eps * np.eye(moments.shape[-1])
        whitener = invert_lower(cholesky(moments[:, :size, :size] + self.precision * np.eye(size)))
        white = jnp.matmul(whitener, moments[:, :size, size:], precision=HIGHEST)
        explained = jnp.matmul(white.mT, white, precision=HIGHEST)
        slopes = jnp.matmul(whitener.mT, white, precision=HIGHEST)
        return _Fitted(slopes, whitener, moments[:, size:, size:] - explained)

    def _of_table(self, clusters: tuple, fitted: _Fitted, means: Numeric = 0.0) -> list:
        """The product's own summary of the residuals."""
        joint, others = clusters
        scatter = fitted.residual_scatter
        first = ClusterSummary(joint.sizes, means + 0 * scatter[:, 0], scatter)
        return [jax.tree.map(lambda leaf: leaf[:, None], first), *others]

    def _residual_means(self, joint: ClusterSummary, slopes: Array) -> Array:
        x, y = jnp.split(joint.means, [self.num_covariates], axis=1)
        return y - (x[:, :, None] * slopes).sum(1)

    def log_evidence(self, clusters: tuple) -> Array:
        fitted = self._fit(clusters[0])
        shrinkage = jnp.diagonal(fitted.whitener, axis1=1, axis2=2) * jnp.sqrt(self.precision)
        occam = jnp.where(clusters[0].sizes > 0, jnp.log(shrinkage).sum(1), 0.0)
        return (
            self.table.log_evidence(self._of_table(clusters, fitted)) + self.slopes_shape[1] * occam
        )

    def log_carrier(self, rows: Array) -> Array:
        return self.table.log_carrier(rows[:, : self.num_columns])

    def sample_posterior(self, key: Array, clusters: tuple) -> Array:
        own_key, slope_key = split(key)
        joint = clusters[0]
        fitted = self._fit(clusters[0])
        own = self.table.sample_posterior(own_key, self._of_table(clusters, fitted))
        noise = jnp.matmul(fitted.whitener.mT, self._noise(slope_key, own), precision=HIGHEST)
        slopes = fitted.slopes + noise
        pull = joint.sizes / (joint.sizes + self._intercept_precision)
        own = own.at[:, : self.slopes_shape[1]].add(
            pull[:, None] * self._residual_means(joint, slopes)
        )
        return jnp.column_stack([own, slopes.reshape(len(own), -1)])

    def trackers(self, clusters: tuple) -> Any:
        fitted = self._fit(clusters[0])
        means = self._residual_means(clusters[0], fitted.slopes)
        return _Guide(fitted.slopes, self.table.trackers(self._of_table(clusters, fitted, means)))
