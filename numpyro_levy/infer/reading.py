"""Step 1, read: a model's sites, and which latent sites each of them depends on."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.ops.provenance import eval_provenance

from numpyro_levy._arrays import PyTree, is_traced
from numpyro_levy.core.foresight import stand_in
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.infer.model import Model, Snapshot, Values, site_log_prob

Result = TypeVar("Result")


class UnsupportedModel(ValueError):
    """No move can sample the model as it is written."""


class Reading:
    """A model's structure. Its arrays are abstract, so it is valid only inside :func:`read`."""

    def __init__(self, model: Model, snapshot: Snapshot) -> None:
        self.model, self.snapshot = model, snapshot
        self.sites = snapshot.samples()
        self.latents = snapshot.latents()
        self.foreign = frozenset(model.foreign) & frozenset(self.sites)
        self._refuse_subsampling()
        # The sites that the plan draws from their own distribution, and that no other move need mind.
        self.forward: tuple[str, ...] = ()
        # The sites that the blocks so far draw, or whose density they account for.
        self.taken: frozenset[str] = frozenset()
        self.parents = {
            name: sources - {name} for name, sources in self.sources(self._inputs).items()
        }

    @staticmethod
    def _inputs(snapshot: Snapshot) -> dict[str, PyTree]:
        # A kernel function can close over anything, so it is the density that is followed. The
        # distributions of a measure's own sites hold all their inputs as leaves, and are costly to trace.
        return {
            name: (site["fn"], site["scale"]) if is_measure_site(site) else site_log_prob(site)
            for name, site in snapshot.samples().items()
        }

    def _refuse_subsampling(self) -> None:
        for name, plate in self.snapshot.sites.items():
            if plate["type"] == "plate" and plate["kwargs"]["rng_key"] is not None:
                inside = [
                    other
                    for other, site in self.sites.items()
                    if any(frame.name == name for frame in site["cond_indep_stack"])
                ]
                raise UnsupportedModel(
                    f'The plate "{name}" is subsampled at random, so the sites {inside} have no '
                    "fixed density for a Markov chain to target. Leave subsample_size out, or use "
                    "SVI."
                )

    def children(self, names: Collection[str]) -> list[str]:
        """The other sites whose density depends on any of these."""
        return [
            name
            for name, parents in self.parents.items()
            if name not in names and name not in self.forward and parents & set(names)
        ]

    def sources(self, outputs: Callable[[Snapshot], dict[str, PyTree]]) -> dict[str, frozenset]:
        """For each output, the latent sites from which any operation leads to it."""

        def evaluate(**values: Array) -> dict[str, list[Any]]:
            return {
                name: [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
                for name, tree in outputs(self.model.run(values)).items()
            }

        found = eval_provenance(evaluate, **self.values([*self.latents, *self.foreign]))
        return {name: frozenset().union(*sources) for name, sources in found.items()}

    def values(self, names: Collection[str]) -> Values:
        return {name: jnp.asarray(self.sites[name]["value"]) for name in names}


def abstractly(model: Model, use: Callable[[Snapshot], Result]) -> Result:
    """What `use` makes of a run of the model in which nothing is computed."""
    results = []
    jax.eval_shape(
        lambda key: results.append(use(model.run({}, key=key, otherwise=stand_in))),
        jax.eval_shape(jax.random.key, 0),
    )
    return results[0]


def read(model: Model, use: Callable[[Reading], Result]) -> Result:
    return abstractly(model, lambda snapshot: use(Reading(model, snapshot)))


def outlined(model: Model) -> Model:
    """The model with small measures, unless a value that it fixes needs their true size."""
    if model.levels == ():
        try:
            abstractly(model, lambda _: None)
        except (ValueError, TypeError):
            return model._replace(levels=None)
    return model
