"""A fit's draws as a run of NumPyro's `MCMC`, for the tools that take one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from numpyro_levy.core.draws import HANDLER_LOCK
from numpyro_levy.infer.diagnostics import Draws


class _State(NamedTuple):
    z: dict[str, Array]
    chain: Array
    draw: Array


class _Replay(MCMCKernel):
    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, model: Callable[..., None], draws: Draws) -> None:
        self.model, self.draws = model, draws

    def _at(self, chain: Array, draw: Array) -> _State:
        found = {name: jnp.asarray(x)[chain, draw] for name, x in self.draws.items()}
        return _State(found, chain, draw + 1)

    def init(self, rng_key: Array, *_: Any, **__: Any) -> _State:
        chain = jnp.arange(rng_key.size).reshape(rng_key.shape)
        return self._at(chain, 0 * chain)._replace(draw=0 * chain)

    def sample(self, state: _State, *_: Any) -> _State:
        return self._at(state.chain, state.draw)


def as_mcmc(model: Callable[..., None], draws: Draws, *args: Any) -> MCMC:
    num_chains, num_samples = next(iter(draws.values())).shape[:2]
    sizes = {"num_warmup": 0, "num_samples": num_samples, "num_chains": num_chains}
    mcmc = MCMC(_Replay(model, draws), chain_method="vectorized", progress_bar=False, **sizes)
    with HANDLER_LOCK:
        mcmc.run(jax.random.key(0), *args)
    return mcmc
