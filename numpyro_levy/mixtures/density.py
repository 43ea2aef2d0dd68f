"""The density, distribution function and quantiles of a fitted mixture, draw by draw."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Normal, TransformedDistribution, constraints
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, LowerCholeskyAffine
from scipy.special import softmax

from numpyro_levy._arrays import (
    Numeric,
    PyTree,
    as_array,
    as_column,
    as_float,
    float_info,
    is_traced,
    take,
)
from numpyro_levy._checks import finite_data, parameter
from numpyro_levy.core.draw import draws_among
from numpyro_levy.core.draws import Samples, map_draws, pick_site, run_at
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.recorder import summarized_law
from numpyro_levy.core.request import Site
from numpyro_levy.core.truncation_report import warn_if_truncated
from numpyro_levy.distributions.wrappers import unmask, unwrap
from numpyro_levy.infer import policy
from numpyro_levy.mixtures.observed import CENSORED, MixtureLaw, mixture_of
from numpyro_levy.special.roots import first_true, first_true_count

# With this many, the mean of exp(y) under a normal kernel is right up to a standard deviation of 8.
NUM_NODES = 48
# A search for quantiles skips the atoms that together hold less than this share of the smaller tail.
NEGLIGIBLE = 1e-4


def map_mixture(
    function: Callable[[Array, Site], PyTree],
    model: Callable[..., Any],
    samples: Samples,
    points: int,
    call: tuple[tuple, dict[str, Any]],
    site: str | None,
    seed: int = 0,
    kind: type = MixtureLaw,
) -> PyTree:
    """function(key, the site with a distribution of this kind) for each draw. It warns of too low a level."""

    def pick(sites: dict[str, Site]) -> Site:
        def is_wanted(found: Site) -> bool:
            law: Any = summarized_law(found)
            return isinstance(law, kind) and law.is_whole  # type: ignore[attr-defined]

        last_parts = {name: [*parts.values()][-1] for name, parts in draws_among(sites).items()}
        return pick_site(sites, last_parts.get(site or "", site), is_wanted, "InfiniteMixture")

    def at_draw(key: Array, draw: Samples) -> PyTree:
        requests, sites = run_at(model, draw, *call)
        found = pick(sites)
        has_data = found["is_observed"] or found["name"] in draw
        log_jumps = {request.prefix: sites[request.jump_site]["value"] for request in requests}
        return function(key, found | {"has_data": has_data, "log_jumps": log_jumps})

    first = jax.eval_shape(lambda: _batch_zeros(model, samples, call, pick))
    results = map_draws(at_draw, samples, points * first.size, seed)
    warn_if_truncated(model, samples, *call)
    return results


def _batch_zeros(
    model: Callable[..., Any], samples: Samples, call: tuple, pick: Callable[..., Site]
) -> Array:
    """Zeros in the mixture's batch shape, by which each point's work is multiplied."""
    draw = {name: jnp.zeros(np.shape(x)[1:], jnp.result_type(x)) for name, x in samples.items()}
    sites = run_at(model, draw, *call)[1]
    mixture: Any = summarized_law(pick(sites))
    return jnp.zeros(mixture.batch_shape)


def row_law(site: Site, g: RandomMeasure | None = None) -> Distribution:
    """The distribution of a new row at the site: the mixture and its transforms, with no mask or
    censoring.
    """
    mixture: Any = mixture_of(site)
    law: Any = unmask(site["fn"])[0]
    transforms: list[Any] = []
    while law is not mixture:
        if type(law) is TransformedDistribution:
            transforms = law.transforms + transforms
        elif type(law) not in CENSORED:
            raise ValueError(
                f'The site "{site["name"]}" wraps its mixture in a {type(law).__name__}, whose '
                "effect on the density is unknown. Use numpyro.infer.log_likelihood."
            )
        law = unmask(law.base_dist)[0]
    if g is not None or law.subjects is not None:
        law = law.on_measure(g or law.g)
    return TransformedDistribution(law, transforms) if transforms else law


def _at_points(law: Distribution, points: Array) -> Array:
    """Points with room for the distribution's batch axes after their own."""
    split = points.ndim - law.event_dim
    if points.shape[split:] != law.event_shape:
        raise ValueError(
            f"The grid has shape {points.shape}, but one observation of the kernel has shape "
            f"{law.event_shape}. Put the points along the first axis."
        )
    return points.reshape(points.shape[:split] + (1,) * len(law.batch_shape) + points.shape[split:])


def _density(law: Distribution, grid: Numeric) -> Array:
    points = _at_points(law, as_float(grid if law.event_shape else as_column(grid)))
    density = jnp.exp(law.log_prob(points))
    # Outside the image of a transform there is no density, where its inverse gives NaN.
    is_outside = jnp.isnan(density) & isinstance(law, TransformedDistribution)
    return jnp.where(law.support(points) & ~is_outside, density, 0.0)


def _univariate(site: Site, g: RandomMeasure | None = None) -> Distribution:
    law = row_law(site, g)
    if law.event_shape:
        raise ValueError(
            f"The mixture has event shape {law.event_shape}: distribution functions and "
            "quantiles are for univariate mixtures. Use posterior_density."
        )
    return law


def _cdf(law: Distribution, points: Array) -> Array:
    if type(law) is not TransformedDistribution:
        return law.cdf(points)
    # Whether larger points are larger after the inverses so far, and the answer outside the image.
    is_rising = jnp.array(True)
    outside = jnp.array(jnp.nan)
    for transform in reversed(law.transforms):
        inside = transform.domain.feasible_like(jnp.zeros(law.batch_shape))
        image, slope = jax.jvp(transform, (inside,), (jnp.ones_like(inside),))
        source = transform.inv(points)
        leaves = jnp.isnan(outside) & (jnp.isnan(source) | ~transform.codomain(points))
        outside = jnp.where(leaves, as_float((points > image) == is_rising), outside)
        points = source
        is_rising = is_rising == (slope >= 0)
    below = law.base_dist.cdf(points)
    return jnp.where(jnp.isnan(outside), jnp.where(is_rising, below, 1 - below), outside)


def _transformed_mean(name: str, law: TransformedDistribution) -> Array:
    """Exact for affine transforms, and otherwise by Gauss-Hermite quadrature under each atom."""
    mixture = unwrap(law.base_dist)
    transform = ComposeTransform(law.transforms)
    if all(isinstance(x, AffineTransform | LowerCholeskyAffine) for x in law.transforms):
        return transform(mixture.mean)
    points, weights = np.polynomial.hermite_e.hermegauss(NUM_NODES)
    nodes = as_float(points).reshape(-1, *(1,) * len(law.batch_shape))

    def mean_under(kernel: Distribution) -> Array:
        if isinstance(kernel, Normal):
            points = kernel.loc + kernel.scale * nodes
        else:
            eps = float_info().eps
            points = kernel.icdf(jnp.clip(jax.scipy.special.ndtr(nodes), eps, 1 - eps))
        return jnp.tensordot(as_float(weights / weights.sum()), transform(points), 1)

    try:
        if law.event_shape or mixture.support.is_discrete or not mixture.g.shares_atoms:
            raise NotImplementedError
        g = mixture.g.normalize()
        atoms, log_weights = g.stored_atoms, g.log_jumps
        if g.log_rest is not None:
            pool, log_shares = g.pool()
            atoms = jax.tree.map(lambda *x: jnp.concatenate(x), atoms, pool)
            log_weights = jnp.concatenate([log_weights, g.log_rest[..., None] + log_shares], -1)
        means = jnp.moveaxis(mixture.over_atoms(mean_under, atoms), 0, -1)
    except NotImplementedError:
        raise ValueError(
            f'The mean of the transformed mixture "{name}" needs one continuous kernel with a quantile '
            "function. Use posterior_quantiles, or average the draws of Predictive."
        ) from None
    shares = jnp.exp(log_weights)
    return jnp.where(shares > 0, shares * means, 0.0).sum(-1)


def _coordinate_quantiles(law: Distribution, level: Array) -> Array:
    found = first_true(lambda y: law.marginal_cdf(jnp.clip(y, -1e15, 1e15)) >= level, law.shape())
    return jnp.round(found) if law.support.is_discrete else found


def _checked_grid(grid: Numeric) -> Numeric:
    values = as_array(grid)
    # NaN in a row may be a missing value, which the mixture itself accepts or refuses.
    finite_data(
        "grid",
        np.nan_to_num(values, nan=0.0, posinf=np.inf, neginf=-np.inf)
        if values.ndim > 1 and not is_traced(values)
        else values,
        may_be_empty=True,
    )
    return grid if hasattr(grid, "columns") else values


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
    the draws is the predictive density. It includes any transforms of the site, and not its
    censoring. `site` picks one of several mixtures. Draws from NUTS whose level was too low for
    the data give a :class:`TruncationWarning`.

    >>> nl.posterior_density(galaxy_model, galaxy_samples, [10.0, 20.0], galaxy_data).shape
    (400, 2)
    """
    grid = _checked_grid(grid)
    return map_mixture(
        lambda _, site: _density(row_law(site), grid),
        model,
        samples,
        np.size(grid),
        (args, kwargs),
        site,
    )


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
    grid = as_float(finite_data("grid", as_column(grid), may_be_empty=True))

    def cdf(_: Array, site: Site) -> Array:
        return _cdf(law := _univariate(site), _at_points(law, grid))

    return map_mixture(cdf, model, samples, grid.size, (args, kwargs), site)


def _atoms_needed(log_jumps: Numeric, share: float) -> int | None:
    """How many of the heaviest atoms leave out less than this share in every draw, if any number does."""
    shares = softmax(np.asarray(log_jumps, float), axis=1)
    # The last entry may be the remainder, which is always left out.
    left_out = shares[:, -1:] + np.sort(shares[:, :-1]).cumsum(1)
    num_light = np.sum(left_out.max(0, initial=0.0) < share)
    return int(shares.shape[1] - 1 - num_light) if num_light else None


def _heaviest(g: RandomMeasure, size: int) -> RandomMeasure:
    log_jumps, slots = jax.lax.top_k(g.log_jumps, size)
    return RandomMeasure(g.name, g.base, take(g.stored_atoms, slots), log_jumps, None)


def posterior_quantiles(
    model: Callable[..., Any],
    samples: Samples,
    levels: Numeric,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Array:
    """The smallest y with F(y) >= level, draws by levels, as in :func:`posterior_density`.

    For a vector, such as a random intercept and slope, a last axis holds each coordinate's own.

    >>> nl.posterior_quantiles(galaxy_model, galaxy_samples, [0.1, 0.9], galaxy_data).shape
    (400, 2)
    """
    levels = as_float(parameter("levels", levels, high=1.0))

    least_tail = (
        0.0 if is_traced(levels) else np.minimum(levels, 1 - np.asarray(levels)).min(initial=0.5)
    )
    needed = {
        name.removesuffix("_log_jumps"): _atoms_needed(x, NEGLIGIBLE * least_tail)
        for name, x in samples.items()
        if name.endswith("_log_jumps") and np.ndim(x) == 2 and not is_traced(x)
    }

    def quantiles(_: Array, site: Site) -> Array:
        g = mixture_of(site).g  # type: ignore[union-attr]
        size = needed.get(g.name) if type(g) is RandomMeasure and not g.batch_shape else None
        lighter = _heaviest(g, size) if size else None
        law = row_law(site, lighter)
        if law.event_shape and hasattr(law, "marginal_cdf"):
            return jax.vmap(partial(_coordinate_quantiles, law))(levels.ravel()).reshape(
                *levels.shape, *law.shape()
            )
        law = _univariate(site, lighter)
        targets = _at_points(law, levels) + jnp.zeros(law.batch_shape)
        is_count = law.support is constraints.nonnegative_integer
        search = first_true_count if is_count else first_true
        found = search(lambda y: _cdf(law, jnp.clip(y, -1e15, 1e15)) >= targets, targets.shape)
        return jnp.round(found) if law.support.is_discrete else found

    points = levels.size * policy.cost_of_a_search()
    return map_mixture(quantiles, model, samples, points, (args, kwargs), site)


def posterior_mean(
    model: Callable[..., Any], samples: Samples, *args: Any, site: str | None = None, **kwargs: Any
) -> Array:
    """The mixture's mean ∫ y f(y) dy at each draw: draws, then the mixture's batch and event axes.

    For a regression at new covariates, pass those as the model's arguments, with None for the
    response. The same goes for :func:`posterior_density` and :func:`posterior_quantiles`.

    >>> round(float(nl.posterior_mean(galaxy_model, galaxy_samples, galaxy_data).mean()))
    21
    """

    def mean(_: Array, site: Site) -> Array:
        if type(law := row_law(site)) is TransformedDistribution:
            return _transformed_mean(site["name"], law)
        return law.mean

    return map_mixture(mean, model, samples, 1, (args, kwargs), site)


def posterior_group_density(
    model: Callable[..., Any],
    samples: Samples,
    grid: Numeric,
    *args: Any,
    site: str | None = None,
    **kwargs: Any,
) -> Array:
    """In a hierarchy, each group's density, and last that of a new group: draws by points by J + 1.

    A new group's measure has the normalised root as its mean, so the last density is the mixture
    over the root. The arguments are those of :func:`posterior_density`. Reference: Teh, Jordan,
    Beal and Blei (2006), Hierarchical Dirichlet processes.

    >>> def model(group):
    ...     root = nl.crm("g0", nl.GammaProcess(1.0), nl.NormalInverseGamma(0, 1, 2, 1), 20)
    ...     with numpyro.plate("group", 3):
    ...         g = nl.crm("g", nl.GammaProcess(1.0), root)
    ...     numpyro.sample("y", nl.InfiniteMixture(g[group]))
    >>> prior = numpyro.infer.Predictive(model, num_samples=10)(jax.random.key(0), [0, 2])
    >>> nl.posterior_group_density(model, prior, [0.0, 1.0], [0, 2]).shape
    (10, 2, 4)
    """
    grid = _checked_grid(grid)

    def density(_: Array, site: Site) -> Array:
        if mixture_of(site).covariates is not None or mixture_of(site).closure_shape:  # type: ignore[union-attr]
            raise ValueError(
                f'The kernel of "{site["name"]}" varies by row. Use posterior_density with new rows '
                "as the model's arguments. A group of the plate that had no data is a new group."
            )
        return _density(row_law(site, groups_and_root(site)), grid)

    return map_mixture(density, model, samples, np.size(grid), (args, kwargs), site)


def groups_and_root(site: Site) -> RandomMeasure:
    """One batch of measures: the groups of a hierarchy, and then their root."""
    g = mixture_of(site).g  # type: ignore[union-attr]
    if not g.root:
        raise ValueError(
            f'The mixture at "{site["name"]}" is not over a crm whose base is another crm, so it '
            "has no groups that share clusters. Use posterior_density."
        )
    groups, root = (site["log_jumps"][name] for name in (g.name, g.root))
    size = groups.shape[-1]
    joined = jnp.vstack([groups.reshape(-1, size), root[:size]])
    log_jumps, log_rest = (joined, None) if g.log_rest is None else (joined[:, :-1], joined[:, -1])
    return RandomMeasure(g.name, g.base, g.stored_atoms, log_jumps, log_rest, g.log_spread, g.root)
