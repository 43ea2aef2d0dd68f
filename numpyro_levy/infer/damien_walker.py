"""An MCMC kernel for sites with truncated gamma, beta and normal priors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, MultivariateNormal
from numpyro.infer import init_to_sample
from numpyro.util import is_prng_key

from numpyro_levy._arrays import Shape, as_float, is_traced
from numpyro_levy.distributions.truncated import TruncatedBeta, TruncatedExponential, TruncatedGamma
from numpyro_levy.distributions.truncated_normal import TruncatedMultivariateNormal
from numpyro_levy.distributions.wrappers import unmask
from numpyro_levy.infer.block_kernel import BlockKernel, Kwargs
from numpyro_levy.infer.model import Model, Values
from numpyro_levy.infer.reading import Reading, UnsupportedModel, read
from numpyro_levy.infer.start import InitStrategy, starting_params, starting_snapshot
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.damien_walker import (
    damien_walker_beta,
    damien_walker_gamma,
    damien_walker_normal,
)

Region = Callable[[Array], Array]
NORMAL = (MultivariateNormal, TruncatedMultivariateNormal)
SEARCH_POINTS = 2**15


class DamienWalkerState(NamedTuple):
    z: Values  # The stored draw, under the name that NumPyro expects.
    rng_key: Array
    # Whether each site's last step was accepted.
    info: Values


def _box(law: Distribution) -> tuple[Any, Any]:
    return getattr(law, "low", -jnp.inf), getattr(law, "high", jnp.inf)


def _coordinate_shapes(reading: Reading) -> dict[str, Shape]:
    """The latent sites, once it is clear that each has a step."""
    for name, site in reading.latents.items():
        law = unmask(site["fn"])[0]
        if type(law) not in (*NORMAL, TruncatedGamma, TruncatedExponential, TruncatedBeta):
            raise UnsupportedModel(
                f'DamienWalker cannot sample "{name}", whose prior is {type(law).__name__}. Give '
                "that site to NUTS, in another block of numpyro.infer.Gibbs."
            )
    return {name: jnp.shape(site["value"]) for name, site in reading.latents.items()}


class DamienWalker(BlockKernel):
    """Auxiliary-variable steps for every latent site, alone or as a block of ``numpyro.infer.Gibbs``.

    The sites' priors must be :class:`TruncatedGamma`, :class:`TruncatedExponential`,
    :class:`TruncatedBeta`, :class:`TruncatedMultivariateNormal` or ``MultivariateNormal``. Each
    step is reversible for the prior, and is accepted with the ratio of the rest of the model's
    density. `region(x)` confines the normal sites to a convex set, inside which the chain starts.
    `init_strategy` is one of NumPyro's, by default a prior draw, and ``init_params`` are
    unconstrained values. The extra field ``"info.<site>"`` says whether a step was accepted.
    Reference: Damien and Walker (2001), Sampling truncated normal, beta, and gamma densities.

    >>> def model():
    ...     numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
    >>> kernel = nl.DamienWalker(model, region=lambda x: jnp.sum((x - 3) ** 2) < 1)
    >>> mcmc = MCMC(kernel, num_warmup=0, num_samples=50, progress_bar=False)
    >>> mcmc.run(jax.random.key(0))
    >>> bool(mcmc.get_samples()["x"].min() > 2)
    True
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        region: Region | None = None,
        init_strategy: InitStrategy | None = None,
    ) -> None:
        super().__init__(model, init_strategy or init_to_sample)
        self._region = region

    def _inside(self, key: Array, name: str, law: Distribution, value: Array, given: Any) -> Array:
        """The value if it lies in the region, and otherwise the likeliest of many points that do."""
        if not isinstance(law, NORMAL):
            return jnp.where(law.support(value), value, law.sample(key))
        if value.ndim > 1:
            raise ValueError(
                f'"{name}" has shape {value.shape}: DamienWalker takes one normal vector a site.'
            )
        normal = MultivariateNormal(as_float(law.loc), as_float(law.covariance_matrix))
        scales = jnp.geomspace(0.1, 30, SEARCH_POINTS)[:, None]
        points = jnp.vstack(
            [
                value,
                value if given is None else given,
                law.loc + scales * (normal.sample(key, (SEARCH_POINTS,)) - law.loc),
            ]
        )
        points = jnp.clip(points, *_box(law))
        inside = jax.vmap(self._region or (lambda _: jnp.array(True)))(points)
        if not is_traced(inside) and not inside.any():
            cure = (
                "The value in init_params is outside too"
                if given is not None
                else f'Pass init_params={{"{name}": a point inside}}'
            )
            raise ValueError(f'No point of the region was found for "{name}". {cure}.')
        best = jnp.where(
            inside[0], 0, jnp.argmax(jnp.where(inside, normal.log_prob(points), -jnp.inf))
        )
        return jnp.where(inside.any(), points[best], jnp.nan)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: Kwargs,
    ) -> DamienWalkerState:
        model = Model(self._model, model_args, model_kwargs or {}, levels=None)
        shapes = read(model, _coordinate_shapes)

        def start(key: Array, given: Values) -> DamienWalkerState:
            key, start_key, search_key = split(key, 3)
            sites = starting_snapshot(model, start_key, shapes, self._init_strategy, given).sites
            values = {
                name: self._inside(
                    search_key,
                    name,
                    unmask(sites[name]["fn"])[0],
                    as_float(sites[name]["value"]),
                    given.get(name),
                )
                for name in shapes
            }
            return DamienWalkerState(values, key, {name: jnp.zeros(()) for name in values})

        given = starting_params(model, shapes, init_params, rng_key)
        return (start if is_prng_key(rng_key) else jax.vmap(start))(rng_key, given)

    def _step(self, key: Array, law: Distribution, x: Array) -> Array:
        if isinstance(law, NORMAL):
            return damien_walker_normal(
                key, x, law.loc, law.covariance_matrix, *_box(law), self._region
            )
        if isinstance(law, TruncatedBeta):
            return damien_walker_beta(key, x, law.concentration1, law.concentration0, *_box(law))
        return damien_walker_gamma(key, x, getattr(law, "concentration", 1.0), law.rate, *_box(law))

    def sample(
        self, state: DamienWalkerState, model_args: tuple, model_kwargs: Kwargs
    ) -> DamienWalkerState:
        model = Model(self._model, model_args, model_kwargs or {}, levels=None)

        def log_rest(name: str, values: Values) -> tuple[Array, Distribution]:
            """The model's density over the prior that the step keeps, whatever scales or masks it."""
            snapshot = model.run(values)
            site = snapshot.sites[name]
            law, present = unmask(site["fn"])
            if present is None and site["scale"] is None:
                return snapshot.log_density([name]), law
            return snapshot.log_density() - law.log_prob(values[name]).sum(), law

        def step(state: DamienWalkerState) -> DamienWalkerState:
            values = state.z
            key = state.rng_key
            info = {}
            for name in values:
                key, move_key, test_key = split(key, 3)
                before, law = log_rest(name, values)
                moved = self._step(move_key, law, values[name])
                change = log_rest(name, values | {name: moved})[0] - before
                accepted = (jnp.log(open_uniform(test_key, ())) < change) | (before == -jnp.inf)
                values = values | {name: jnp.where(accepted, moved, values[name])}
                info[name] = as_float(accepted)
            return DamienWalkerState(values, key, info)

        return (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)
