"""A model as a Gibbs sampler sees it: structure, and a vector of hyperparameters."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.ops.provenance import eval_provenance

from numpyro_levy._arrays import Numeric, PyTree, Shape, concretely, split_arrays
from numpyro_levy.primitives import Outline, Request, from_prior
from numpyro_levy.random.slice import sweep_coordinates

Site = dict[str, Any]
PRIOR_DRAWS = 64


class UnsupportedModel(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"CRMGibbs cannot sample this model: {reason} NUTS takes any continuous model."
        )


def site_log_prob(site: Site) -> Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


class Snapshot(NamedTuple):
    """One run of the model, with stand-ins for its measures."""

    requests: list[Request]
    sites: dict[str, Site]
    log_jacobian: Array | float

    def samples(self) -> dict[str, Site]:
        return {name: site for name, site in self.sites.items() if site["type"] == "sample"}

    def log_density(self, without: Collection[str]) -> Numeric:
        """The log density of all sites but these, in the hyperparameters' real coordinates."""
        return self.log_jacobian + sum(
            site_log_prob(s) for n, s in self.samples().items() if n not in without
        )


class ModelView(NamedTuple):
    """`layout` lists the hyperparameters with the shapes of their real coordinates."""

    model: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]
    layout: tuple[tuple[str, Shape], ...] = ()
    widths: Any = None

    def _run(
        self, model: Callable[..., Any], log_jump: Any = 0.0
    ) -> tuple[list[Request], dict[str, Site]]:
        outline = Outline(model, log_jump)
        with handlers.block():
            return outline.requests, handlers.trace(outline).get_trace(*self.args, **self.kwargs)

    def from_prior(self, key: Array, values: dict[str, Array] | None = None) -> Snapshot:
        given = handlers.substitute(self.model, data=values or {})
        return Snapshot(*self._run(from_prior(given, key)), 0.0)

    def split(self, x: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.layout])
        return {
            name: x[end - math.prod(shape) : end].reshape(shape)
            for (name, shape), end in zip(self.layout, ends, strict=True)
        }

    def at(
        self, x: Numeric, values: dict[str, Numeric] | None = None, log_jump: Any = 0.0
    ) -> Snapshot:
        """The model at these coordinates, with `values` for the sampler's own sites."""
        coordinates, log_jacobians = self.split(x), []

        def constrain(site: Site) -> Any:
            if site["type"] != "sample":
                return None
            if site["name"] not in coordinates:
                return (values or {}).get(site["name"])
            transform, point = biject_to(site["fn"].support), coordinates[site["name"]]
            value = transform(point)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(point, value)))
            return value

        return Snapshot(
            *self._run(handlers.substitute(self.model, substitute_fn=constrain), log_jump),
            sum(log_jacobians),
        )

    def hyperparameters(self, snapshot: Snapshot) -> dict[str, Array]:
        return {name: snapshot.sites[name]["value"] for name, _ in self.layout}

    def update(
        self,
        key: Array,
        x: Array,
        log_target: Callable[[Snapshot], Array],
        values: dict[str, Array] | None = None,
    ) -> Array:
        """Slice-sample each coordinate of the hyperparameters in turn."""
        if not self.layout:
            return x
        return sweep_coordinates(key, lambda x: log_target(self.at(x, values)), x, self.widths)

    def dependencies(
        self, x: Array, outputs: Callable[[Snapshot], dict[str, PyTree]], values: dict[str, Array]
    ) -> dict[str, set[str]]:
        """For each output, which of the hyperparameters, `values` and "the measure" it depends on."""

        def evaluate(**inputs: Array) -> dict[str, PyTree]:
            # Coordinates enter by site, or provenance would run through their common vector.
            view = _BySite(*self)
            results = outputs(view.at(inputs, inputs, inputs["the measure"]))
            return {
                name: [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
                for name, tree in results.items()
            }

        found = eval_provenance(
            evaluate, **self.split(x), **values, **{"the measure": np.float32(0)}
        )
        return {name: set().union(*sources) for name, sources in found.items()}

    def prior_spread(self, names: list[str]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The prior median and interquartile range of these sites' real coordinates."""
        if not names:
            return {}, {}
        arrays, rebuild = split_arrays((self.args, self.kwargs))

        def draw(key: Array, arrays: list[Array]) -> dict[str, Array]:
            sites = ModelView(self.model, *rebuild(arrays)).from_prior(key).sites
            return {
                name: biject_to(sites[name]["fn"].support).inv(sites[name]["value"])
                for name in names
            }

        with concretely():
            keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
            draws = jax.jit(jax.vmap(draw, in_axes=(0, None)))(keys, arrays)
        quartiles = {
            n: np.quantile(
                np.nan_to_num(np.asarray(draws[n]), posinf=30, neginf=-30),
                [0.25, 0.5, 0.75],
                axis=0,
            )
            for n in names
        }
        spreads = {name: np.where(q[2] > q[0], q[2] - q[0], 1.0) for name, q in quartiles.items()}
        return {name: q[1] for name, q in quartiles.items()}, spreads


class _BySite(ModelView):
    def split(self, x: Any) -> dict[str, Array]:
        return {name: x[name] for name, _ in self.layout}
