"""NumPyro's own distributions, with densities that call no LAPACK and keep their digits in float32."""

import math

import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy.special.elementary import log_rising
from numpyro_levy.special.matrices import invert_lower, without_lapack


def _log_student(freedom: Numeric, size: int, squares: Array) -> Array:
    half = as_float(freedom) / 2
    log_height = log_rising(half, size / 2) - size / 2 * jnp.log(2 * math.pi * half)
    return log_height - (half + size / 2) * jnp.log1p(squares / freedom)


class Student(distributions.StudentT):
    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        squares = ((as_float(value) - self.loc) / self.scale) ** 2
        return _log_student(self.df, 1, squares) - jnp.log(self.scale)


class NormalVector(distributions.MultivariateNormal):
    log_prob = without_lapack(distributions.MultivariateNormal.log_prob)


class StudentVector(distributions.MultivariateStudentT):
    def log_prob(self, value: Numeric) -> Array:
        lower = as_float(self.scale_tril)
        centred = as_float(value) - self.loc
        white = jnp.einsum("...ij,...j->...i", invert_lower(lower), centred, precision="highest")
        log_volume = jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)
        return _log_student(self.df, lower.shape[-1], (white**2).sum(-1)) - log_volume


class WishartMatrix(distributions.Wishart):
    log_prob = without_lapack(distributions.Wishart.log_prob)
