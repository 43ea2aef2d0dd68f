"""An MCMC kernel for sites with truncated gamma, beta and normal priors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.random import split
from numpyro.distributions import Distribution, MultivariateNormal
from numpyro.infer.gibbs import latent_sample_sites, prototype_trace
from numpyro.infer.util import compute_log_probs
from numpyro.util import is_prng_key

from numpyro_levy._arrays import as_float, is_traced
from numpyro_levy.distributions.atoms import unwrap
from numpyro_levy.distributions.truncated import TruncatedBeta, TruncatedExponential, TruncatedGamma
from numpyro_levy.distributions.truncated_normal import TruncatedMultivariateNormal
from numpyro_levy.infer.block_kernel import BlockKernel, Kwargs
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.random.damien_walker import (
    damien_walker_beta,
    damien_walker_gamma,
    damien_walker_normal,
)

Region = Callable[[Array], Array]
NORMAL = (MultivariateNormal, TruncatedMultivariateNormal)
SEARCH_POINTS = 2**15


class DamienWalkerState(NamedTuple):
    z: dict[str, Array]
    rng_key: Array


def _box(law: Distribution) -> tuple[Any, Any]:
    return getattr(law, "low", -jnp.inf), getattr(law, "high", jnp.inf)


class DamienWalker(BlockKernel):
    """Auxiliary-variable steps for every latent site, alone or as a block of ``numpyro.infer.Gibbs``.

    The sites' priors must be :class:`TruncatedGamma`, :class:`TruncatedExponential`,
    :class:`TruncatedBeta`, :class:`TruncatedMultivariateNormal` or ``MultivariateNormal``. Each
    step is reversible for the prior, and is accepted with the ratio of the rest of the model's
    density. `region(x)` confines the normal sites to a convex set, inside which the chain starts.
    Reference: Damien and Walker (2001), Sampling truncated normal, beta, and gamma densities.

    >>> def model():
    ...     numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
    >>> kernel = nl.DamienWalker(model, region=lambda x: jnp.sum((x - 3) ** 2) < 1)
    >>> mcmc = MCMC(kernel, num_warmup=0, num_samples=50, progress_bar=False)
    >>> mcmc.run(jax.random.key(0))
    >>> bool(mcmc.get_samples()["x"].min() > 2)
    True
    """

    def __init__(self, model: Callable[..., Any], *, region: Region | None = None) -> None:
        super().__init__(model)
        self._region = region

    def _inside(self, key: Array, name: str, law: Distribution, value: Array, given: bool) -> Array:
        """The value if it lies in the region, and otherwise the likeliest of many points that do."""
        if not isinstance(law, (*NORMAL, TruncatedGamma, TruncatedExponential, TruncatedBeta)):
            raise ValueError(
                f'DamienWalker cannot sample "{name}", whose prior is {type(law).__name__}. Give that '
                "site to NUTS, in another block of numpyro.infer.Gibbs."
            )
        if not isinstance(law, NORMAL):
            return jnp.where(law.support(value), value, law.sample(key))
        if value.ndim > 1:
            raise ValueError(
                f'"{name}" has shape {value.shape}: DamienWalker takes one normal vector a site.'
            )
        normal = MultivariateNormal(as_float(law.loc), as_float(law.covariance_matrix))
        scales = jnp.geomspace(0.1, 30, SEARCH_POINTS)[:, None]
        points = jnp.vstack(
            [value, law.loc + scales * (normal.sample(key, (SEARCH_POINTS,)) - law.loc)]
        )
        points = jnp.clip(points, *_box(law))
        inside = jax.vmap(self._region or (lambda _: jnp.array(True)))(points)
        if not is_traced(inside) and not inside.any():
            cure = (
                "The value in init_params is outside too"
                if given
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
        init_params: dict[str, Array] | None,
        model_args: tuple,
        model_kwargs: Kwargs,
    ) -> DamienWalkerState:
        def start(key: Array, given: dict[str, Array]) -> DamienWalkerState:
            key, trace_key, search_key = split(key, 3)
            sites = prototype_trace(self._model, trace_key, model_args, model_kwargs)
            z = {
                name: self._inside(
                    search_key,
                    name,
                    unwrap(sites[name]["fn"]),
                    as_float(given.get(name, sites[name]["value"])),
                    name in given,
                )
                for name in latent_sample_sites(sites)
            }
            return DamienWalkerState(z, key)

        return (start if is_prng_key(rng_key) else jax.vmap(start))(rng_key, init_params or {})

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
        def rest(name: str, z: dict[str, Array]) -> tuple[Array, Distribution]:
            terms, sites = compute_log_probs(self._model, model_args, model_kwargs or {}, z)
            return sum(
                (term for other, term in terms.items() if other != name), jnp.zeros(())
            ), unwrap(sites[name]["fn"])

        def step(state: DamienWalkerState) -> DamienWalkerState:
            z, key = state
            for name in z:
                key, move_key, test_key = split(key, 3)
                before, law = rest(name, z)
                moved = self._step(move_key, law, z[name])
                accepted = (
                    jnp.log(open_uniform(test_key, ())) < rest(name, z | {name: moved})[0] - before
                )
                z = z | {name: jnp.where(accepted | (before == -jnp.inf), moved, z[name])}
            return DamienWalkerState(z, key)

        return (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)
