"""Normal and Student vectors with missing cells, which NaN marks."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, MultivariateStudentT

from numpyro_levy._arrays import HIGHEST, float_info
from numpyro_levy.random.bits import standard_normal


def _seen_factor(matrix: Array, seen: Array) -> Array:
    """The Cholesky factor of the seen cells' block, with the identity in place of the rest."""
    eye = jnp.eye(len(seen))
    rounded_up = matrix * (1 + 2 * len(seen) * float_info().eps * eye)
    return jnp.linalg.cholesky(jnp.where(seen[:, None] & seen, rounded_up, eye))


def log_prob_of_seen(law: Distribution, row: Array) -> Array:
    """The marginal density of one row's seen cells."""
    seen, tril = ~jnp.isnan(row), law.scale_tril
    lower, size = _seen_factor(jnp.matmul(tril, tril.T, precision=HIGHEST), seen), seen.sum()
    white = solve_triangular(lower, jnp.where(seen, jnp.nan_to_num(row) - law.loc, 0.0), lower=True)
    distance, log_height = (white**2).sum(), -jnp.log(jnp.diag(lower)).sum()
    if not isinstance(law, MultivariateStudentT):
        return log_height - (distance + size * math.log(2 * math.pi)) / 2
    half = (law.df + size) / 2
    log_height += gammaln(half) - gammaln(law.df / 2) - size / 2 * jnp.log(math.pi * law.df)
    return log_height - half * jnp.log1p(distance / law.df)


def fill_normal(key: Array, law: Distribution, row: Array) -> Array:
    """Draw the missing cells given the seen ones: a free draw, moved by the regression on them."""
    seen, tril = ~jnp.isnan(row), law.scale_tril
    covariance = jnp.matmul(tril, tril.T, precision=HIGHEST)
    free = law.loc + (tril * standard_normal(key, row.shape)).sum(1)
    pull = cho_solve((_seen_factor(covariance, seen), True), jnp.where(seen, row - free, 0.0))
    return jnp.where(seen, row, free + (covariance * pull).sum(1))
