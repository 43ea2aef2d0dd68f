"""What the kernels share to run under `MCMC` and as blocks of `numpyro.infer.Gibbs`."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity

from numpyro_levy.infer.start import InitStrategy

Kwargs = dict[str, Any] | None


class BlockKernel(MCMCKernel):
    """A kernel whose state holds the sites' own values and caches nothing of the model."""

    sample_field = "z"

    def __init__(self, model: Callable[..., Any], init_strategy: InitStrategy | None) -> None:
        if not (init_strategy is None or callable(init_strategy)):
            raise TypeError(
                f"init_strategy = {init_strategy!r}: give one of NumPyro's, such as "
                "numpyro.infer.init_to_median."
            )
        self._model = model
        self._init_strategy = init_strategy

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    def replay(self, draw: dict[str, Array], args: tuple, kwargs: dict[str, Any]) -> None:
        """Run the model at a draw, for its deterministic sites."""
        handlers.substitute(self._model, data=draw)(*args, **kwargs)

    def postprocess_fn(self, model_args: tuple, model_kwargs: Kwargs) -> Callable[..., Any]:
        @jax.jit
        def with_deterministic_sites(draw: dict[str, Array]) -> dict[str, Array]:
            sites = handlers.trace(self.replay).get_trace(draw, model_args, model_kwargs or {})
            found = {name: s["value"] for name, s in sites.items() if s["type"] == "deterministic"}
            return found | draw

        return with_deterministic_sites

    def get_constrain_fn(self, model_args: tuple, model_kwargs: Kwargs) -> Callable[..., Any]:
        return identity

    def refresh(self, state: Any, model_args: tuple, model_kwargs: Kwargs) -> Any:
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel
