"""What `CRMGibbs` asks of the sampler for one kind of model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.random import fold_in

from numpyro_levy._arrays import PyTree
from numpyro_levy.infer.model_view import ModelView, Snapshot


class Options(NamedTuple):
    method: str
    max_clusters: int | None
    sweeps: int | None
    split_merge: bool | None

    def sweeps_for(self, num_rows: int, most: int = 4) -> int:
        """On small data a sweep costs less than storing a draw, so a draw gets several."""
        return self.sweeps or min(max(100 * most // num_rows, 1), most)


class Setup(NamedTuple):
    """The model at typical, concrete values, from which a sampler settles its static shapes."""

    view: ModelView
    x: Any
    snapshot: Snapshot
    # The values of the sites that other blocks of a `Gibbs` kernel own.
    others: dict[str, Any]
    options: Options
    # Whether the data lie on a single CPU device, where a loop over them can be fast.
    on_one_cpu: bool


class Step(NamedTuple):
    chain: PyTree
    x: Array
    overflow: Array


class Sampler:
    """A chain is the sampler's own state, and x holds the hyperparameters' real coordinates."""

    method: str
    sweeps: int
    overflow_message: str

    def __init__(self, setup: Setup, own: list[str]) -> None: ...

    @staticmethod
    def own_sites(snapshot: Snapshot, foreign: set[str]) -> list[str] | None:
        """The latent sites that it updates itself, or None if the model is not of its kind."""
        raise NotImplementedError

    def start(self, key: Array, view: ModelView, x: Array) -> PyTree:
        raise NotImplementedError

    def sweep(self, key: Array, chain: PyTree, x: Array, view: ModelView, iteration: Array) -> Step:
        raise NotImplementedError

    def step(self, key: Array, chain: PyTree, x: Array, view: ModelView, iteration: Array) -> Step:
        """The sweeps between two stored draws."""

        def repeat(index: Array, last: Step) -> Step:
            step = self.sweep(fold_in(key, index), last.chain, last.x, view, iteration)
            return step._replace(overflow=step.overflow | last.overflow)

        return lax.fori_loop(0, self.sweeps, repeat, Step(chain, x, jnp.array(False)))

    def values(self, chain: PyTree) -> dict[str, Array]:
        """The values of the model's own sites that `ModelView.at` needs."""
        return {}

    def draws(self, chain: PyTree) -> dict[str, Array]:
        """What is stored of each draw, besides the hyperparameters."""
        raise NotImplementedError
