"""The intensity of a fitted Poisson field, draw by draw."""

from collections.abc import Callable
from typing import Any

from jax import Array

from numpyro_levy._arrays import Numeric
from numpyro_levy._checks import finite_data
from numpyro_levy.core.draws import Samples, map_draws, pick_site, run_at
from numpyro_levy.fields.poisson_field import field_of


def posterior_intensity(
    model: Callable[..., Any],
    samples: Samples,
    grid: Numeric,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Array:
    """A :class:`PoissonField`'s λ(x) at each draw: draws by the grid's points.

    The arguments are those of :func:`posterior_density`.

    >>> def model():
    ...     g = nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(), 20)
    ...     numpyro.sample("x", nl.PoissonField(g, 0.1, 0.0, 1.0), obs=jnp.array([0.3]))
    >>> prior = numpyro.infer.Predictive(model, num_samples=10)(jax.random.key(0))
    >>> nl.posterior_intensity(model, prior, [0.2, 0.8]).shape
    (10, 2)
    """
    grid = finite_data("grid", grid, may_be_empty=True)

    def intensity(_: Array, draw: Samples) -> Array:
        found = pick_site(
            run_at(model, draw, args, kwargs)[1],
            site,
            lambda s: field_of(s) is not None,
            "PoissonField",
        )
        return field_of(found).intensity(grid)  # type: ignore[union-attr]

    return map_draws(intensity, samples, grid.size)
