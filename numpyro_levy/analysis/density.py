"""The density, distribution function and quantiles of a fitted mixture, draw by draw."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy._checks import finite_data, parameter
from numpyro_levy.analysis.draws import Samples, Site, map_mixture
from numpyro_levy.distributions.mixture import InfiniteMixture
from numpyro_levy.distributions.observed_mixture import innermost
from numpyro_levy.special.roots import first_true


def _at_points(mixture: InfiniteMixture, points: Array) -> Array:
    """Points with room for the mixture's batch axes after their own."""
    split = mixture.check_shape(points).ndim - mixture.event_dim
    return points.reshape(
        points.shape[:split] + (1,) * len(mixture.batch_shape) + points.shape[split:]
    )


def _univariate(site: Site) -> InfiniteMixture:
    mixture = innermost(site["fn"])
    if mixture.event_shape:
        raise ValueError(
            f"The mixture has event shape {mixture.event_shape}: distribution functions and "
            "quantiles are for univariate mixtures. Use posterior_density."
        )
    return mixture


def posterior_density(
    model: Callable[..., Any],
    samples: Samples,
    grid: Numeric,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Array:
    """The mixture's density f(y) = ∫ kernel(y | atom) P(d atom) at each draw of P.

    `samples` is ``mcmc.get_samples()`` from either sampler, and the other arguments are the
    model's. The result is draws by grid points, then any batch axes of the mixture. Its mean over
    the draws is the predictive density. `site` picks one of several mixtures.

    >>> nl.posterior_density(galaxy_model, galaxy_samples, [10.0, 20.0], galaxy_data).shape
    (400, 2)
    """
    grid = as_float(finite_data("grid", grid))

    def density(_: Array, site: Site) -> Array:
        mixture = innermost(site["fn"])
        return jnp.exp(mixture.log_prob(_at_points(mixture, grid)))

    return map_mixture(density, model, samples, grid.size, args, kwargs, site)


def posterior_cdf(
    model: Callable[..., Any],
    samples: Samples,
    grid: Numeric,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Array:
    """F(y) = ∫ P(Y <= y | atom) P(d atom), draws by grid points, as in :func:`posterior_density`.

    >>> round(float(nl.posterior_cdf(galaxy_model, galaxy_samples, [1e3], galaxy_data).mean()), 2)
    1.0
    """
    grid = as_float(finite_data("grid", grid))

    def cdf(_: Array, site: Site) -> Array:
        return _univariate(site).cdf(_at_points(_univariate(site), grid))

    return map_mixture(cdf, model, samples, grid.size, args, kwargs, site)


def posterior_quantiles(
    model: Callable[..., Any],
    samples: Samples,
    levels: Numeric,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Array:
    """The smallest y with F(y) >= level, draws by levels, as in :func:`posterior_density`.

    >>> nl.posterior_quantiles(galaxy_model, galaxy_samples, [0.1, 0.9], galaxy_data).shape
    (400, 2)
    """
    levels = as_float(parameter("levels", levels, high=1.0))

    def quantiles(_: Array, site: Site) -> Array:
        mixture = _univariate(site)
        targets = _at_points(mixture, levels) + jnp.zeros(mixture.batch_shape)

        found = first_true(
            lambda y: mixture.cdf(jnp.clip(y, -1e15, 1e15)) >= targets, targets.shape
        )
        return jnp.round(found) if mixture.support.is_discrete else found

    return map_mixture(quantiles, model, samples, levels.size, args, kwargs, site)


def credible_band(draws: Numeric, probability: float = 0.95) -> np.ndarray:
    """The lower and upper pointwise quantiles of draws along the first axis, stacked.

    >>> nl.credible_band(jnp.arange(101.0), 0.9).round(3).tolist()
    [5.0, 95.0]
    """
    tail = (1 - parameter("probability", probability, high=1.0)) / 2
    draws = np.asarray(draws)
    # Interpolating between infinite draws, such as a median that is never reached, gives NaN.
    return np.quantile(
        draws, [tail, 1 - tail], axis=0, method="linear" if np.isfinite(draws).all() else "nearest"
    )
