"""What the kernels share to run under `MCMC` and as blocks of `numpyro.infer.Gibbs`."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity

Kwargs = dict[str, Any] | None


class BlockKernel(MCMCKernel):
    """A kernel whose state holds the sites' own values and caches nothing of the model."""

    sample_field = "z"

    def __init__(self, model: Callable[..., Any]) -> None:
        self._model = model
        self._has_deterministic = True

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    def postprocess_fn(self, model_args: tuple, model_kwargs: Kwargs) -> Callable[..., Any]:
        def with_deterministic_sites(z: dict[str, Array]) -> dict[str, Array]:
            model = handlers.substitute(self._model, data=z)
            sites = handlers.trace(model).get_trace(*model_args, **(model_kwargs or {}))
            return {
                name: s["value"] for name, s in sites.items() if s["type"] == "deterministic"
            } | z

        return jax.jit(with_deterministic_sites) if self._has_deterministic else identity

    def get_constrain_fn(self, model_args: tuple, model_kwargs: Kwargs) -> Callable[..., Any]:
        return identity

    def refresh(self, state: Any, model_args: tuple, model_kwargs: Kwargs) -> Any:
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel
