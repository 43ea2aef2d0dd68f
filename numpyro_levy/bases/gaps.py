"""Normal and Student vectors with missing cells, which NaN marks."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, MultivariateStudentT

from numpyro_levy._arrays import float_info
from numpyro_levy.random.bits import standard_normal
from numpyro_levy.special.matrices import cholesky, invert_lower


def _seen_whitener(law: Distribution, seen: Array) -> tuple[Array, Array]:
    """The scale matrix, and the inverse Cholesky factor of its seen block, padded with the identity."""
    eye = jnp.eye(len(seen))
    tril = law.scale_tril
    matrix = (tril[:, None] * tril).sum(-1)
    rounded_up = matrix * (1 + 2 * len(seen) * float_info().eps * eye)
    return matrix, invert_lower(cholesky(jnp.where(seen[:, None] & seen, rounded_up, eye)))


def log_prob_of_seen(law: Distribution, row: Array) -> Array:
    """The marginal density of one row's seen cells."""
    seen = ~jnp.isnan(row)
    whitener = _seen_whitener(law, seen)[1]
    size = seen.sum()
    white = (whitener * jnp.where(seen, jnp.nan_to_num(row) - law.loc, 0.0)).sum(1)
    distance = (white**2).sum()
    log_height = jnp.log(jnp.diag(whitener)).sum()
    if not isinstance(law, MultivariateStudentT):
        return log_height - (distance + size * math.log(2 * math.pi)) / 2
    half = (law.df + size) / 2
    log_height += gammaln(half) - gammaln(law.df / 2) - size / 2 * jnp.log(math.pi * law.df)
    return log_height - half * jnp.log1p(distance / law.df)


def fill_normal(key: Array, law: Distribution, row: Array) -> Array:
    """Draw the missing cells given the seen ones: a free draw, moved by the regression on them."""
    seen = ~jnp.isnan(row)
    covariance, whitener = _seen_whitener(law, seen)
    free = law.loc + (law.scale_tril * standard_normal(key, row.shape)).sum(1)
    white = (whitener * jnp.where(seen, row - free, 0.0)).sum(1)
    return jnp.where(seen, row, free + (covariance * (white[:, None] * whitener).sum(0)).sum(1))
