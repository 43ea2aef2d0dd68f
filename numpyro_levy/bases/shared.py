"""Distributions of what all the clusters of a table share. `CRMGibbs` draws both given the atoms."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Normal, constraints

from numpyro_levy._arrays import Numeric, Shape, array_module, as_float
from numpyro_levy._checks import count, parameter
from numpyro_levy.bases.normal_inverse_wishart import NormalInverseWishart
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.standard import WishartMatrix

# Without a floor, duplicated points would drive the clusters' variance to zero.
MIN_VARIANCE = 1e-4


def variance_floor(tightness: Numeric) -> Numeric:
    """What is added to the shared matrix. Tied values must not escape it through a tiny tightness."""
    return MIN_VARIANCE * array_module(tightness).maximum(1, 2 / tightness)


def shift_of_rows(shifts: Array, rows: Array) -> Array:
    """What each row's categories add to its cells. A category that is missing adds nothing."""
    num_shifting, num_levels, size = shifts.shape
    codes = rows[:, size : size + num_shifting]
    places = jnp.where(jnp.isnan(codes), num_levels, jnp.nan_to_num(codes)).astype(jnp.int32)
    padded = jnp.pad(shifts, ((0, 0), (0, 1), (0, 0)))
    total = padded[np.arange(num_shifting), places].sum(1)
    return jnp.pad(total, ((0, 0), (0, rows.shape[1] - size)))


class SharedCovariance(Law):
    """The matrix S around which the covariances of all clusters scatter, for standardised numbers.

    S is `size` by `size`, and Wishart with size + 2 degrees of freedom and the mean variance · I.
    Under :meth:`base`, a cluster's covariance is inverse Wishart with the mean S + floor · I, and
    follows it as closely as `tightness` observations would make it. The floor is 10^-4, or more if
    the tightness is below 2. Reference: Richardson and Green (1997), On Bayesian analysis of mixtures
    with an unknown number of components, section 2.4.

    >>> prior = nl.SharedCovariance(2, variance=0.25, tightness=10.0)
    >>> prior.base(prior.sample(jax.random.key(0)), precision_scale=0.1).event_shape
    (3, 2)
    """

    support = constraints.positive_definite
    pytree_data_fields = ("variance_scale", "tightness")

    def __init__(self, size: int, variance: Numeric, tightness: Numeric) -> None:
        self.variance_scale = parameter("variance", variance)
        self.tightness = parameter("tightness", tightness)
        batch_shape = jnp.broadcast_shapes(np.shape(variance), np.shape(tightness))
        super().__init__(batch_shape, (count("size", size),) * 2, validate_args=False)

    def _wishart(self) -> WishartMatrix:
        size = self.event_shape[0]
        scale = jnp.broadcast_to(jnp.sqrt(self.variance_scale / (size + 2)), self.batch_shape)
        tril = scale[..., None, None] * np.eye(size)
        return WishartMatrix(size + 2.0, scale_tril=tril, validate_args=False)

    @property
    def mean(self) -> Array:
        return self._wishart().mean

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self._wishart().sample(key, sample_shape)

    def log_prob(self, value: Numeric) -> Array:
        return self._wishart().log_prob(value)

    def base(self, shared: Numeric, precision_scale: Numeric) -> NormalInverseWishart:
        """The base of the clusters given a value of S. Their means are centred at 0."""
        size = self.event_shape[0]
        scale_matrix = self.tightness * (shared + variance_floor(self.tightness) * np.eye(size))
        freedom = size + 1 + self.tightness
        return NormalInverseWishart(np.zeros(size), precision_scale, freedom, scale_matrix)


class CategoryShifts(Law):
    """What each level of a category adds to a row's numbers, alike in all clusters.

    A value has the `shape` (categories, levels, numbers), and its entries are Normal(0, scale). A row
    holds the numbers, then the codes of those categories, and then any other cells. Reference: Murray
    and Reiter (2016), Multiple imputation of missing categorical and continuous values via Bayesian
    mixture models with local dependence.

    >>> prior = nl.CategoryShifts(1.0, (1, 2, 1))
    >>> prior.removed(jnp.array([[[0.0], [5.0]]]), jnp.array([[7.0, 1], [7.0, 0]])).tolist()
    [[2.0, 1.0], [7.0, 0.0]]
    """

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields = ("scale",)

    def __init__(self, scale: Numeric, shape: Shape) -> None:
        if len(shape) != 3:
            raise ValueError(
                f"shape = {shape}: give the numbers of categories, levels and numbers."
            )
        self.scale = parameter("scale", scale)
        super().__init__(np.shape(scale), tuple(shape), validate_args=False)

    def _normal(self) -> Normal:
        scale = as_float(self.scale)[..., None, None, None]
        return Normal(0.0, scale).expand(self.shape()).to_event(3)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self._normal().sample(key, sample_shape)

    def log_prob(self, value: Numeric) -> Array:
        return self._normal().log_prob(value)

    def removed(self, shifts: Numeric, rows: Numeric) -> Array:
        """The rows less their shifts, which is what a mixture then observes."""
        return as_float(rows) - shift_of_rows(as_float(shifts), as_float(rows))
