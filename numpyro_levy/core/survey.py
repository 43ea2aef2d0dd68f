"""A run of a whole model that finds each measure's prior and its number of observations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from numpyro_levy._arrays import PyTree, has_tracer, is_traced, take
from numpyro_levy.core.foresight import foresee, if_known, stand_in
from numpyro_levy.core.request import Outline, Request, Site
from numpyro_levy.core.usage import Load, Tally
from numpyro_levy.measures import LevyMeasure

PRIOR_DRAWS = 20
# Arguments with more entries than this are data, and are told apart by their shape alone.
MAX_COMPARED = 10_000


class MeasureSurvey(NamedTuple):
    """What the rest of the model reveals about one `crm` before it is drawn."""

    load: Load
    # Draws of the Lévy measure from its prior, or None if its parameters are not latent.
    prior_measures: list[LevyMeasure] | None


class ModelSurvey(NamedTuple):
    measures: list[MeasureSurvey]
    # The shape of each site's value, by which data that arrive later are noticed.
    shapes: dict[str, tuple]


def survey_model(model: Callable[..., Any], call: tuple, fixed: dict[str, Any]) -> ModelSurvey:
    """Survey the model's own measures, with the sites in `fixed` held at those values."""
    args, kwargs = call

    def run(key: Array) -> tuple[list[Request], dict[str, Site], Tally]:
        seeded = handlers.seed(handlers.condition(model, fixed), key)
        tally = Tally(outline := Outline(handlers.substitute(seeded, substitute_fn=stand_in)))
        with handlers.block():
            sites = handlers.trace(tally).get_trace(*args, **kwargs)
        return [request for request in outline.requests if request.matcher is None], sites, tally

    loads: list[Any] = []
    is_latent: list[Any] = []
    shapes = {}

    def prior_measures() -> list[LevyMeasure | None]:
        requests, sites, tally = run(jax.random.key(0))
        totals = tally.loads(sites.values())
        loads.extend(totals.get(request.prefix, Load()) for request in requests)
        shapes.update({name: np.shape(site["value"]) for name, site in sites.items()})
        is_latent.extend(r.parent is None and is_traced(r.typical_levy()) for r in requests)
        if not any(is_latent):
            return [None] * len(requests)

        def draw(key: Array) -> list[LevyMeasure | None]:
            pairs = zip(run(key)[0], is_latent, strict=True)
            return [request.typical_levy() if latent else None for request, latent in pairs]

        return jax.vmap(draw)(jax.random.split(jax.random.key(0), PRIOR_DRAWS))

    draws = [if_known(*pair) for pair in zip(*foresee(prior_measures), strict=True)]
    surveys = [
        MeasureSurvey(load, None if draw is None else [take(draw, i) for i in range(PRIOR_DRAWS)])
        for load, draw in zip(loads, draws, strict=True)
    ]
    return ModelSurvey(surveys, shapes)


class SurveyCache:
    """Surveys by the model's arguments. A traced call gets the last one with the same shapes."""

    def __init__(self) -> None:
        self._surveys: dict[Any, ModelSurvey] = {}

    def __reduce__(self) -> tuple:
        return SurveyCache, ()  # The keys hold object identities, which mean nothing elsewhere.

    def get(self, model: Callable[..., Any], call: tuple, fixed: dict[str, Any]) -> ModelSurvey:
        exact, by_shape = (
            (_describe(call, by_value), _describe(fixed, True), jnp.result_type(float))
            for by_value in (True, False)
        )
        if has_tracer(call) and by_shape in self._surveys:
            return self._surveys[by_shape]
        if exact not in self._surveys:
            self._surveys[exact] = survey_model(model, call, fixed)
        self._surveys[by_shape] = self._surveys[exact]
        return self._surveys[exact]


def _describe(tree: PyTree, by_value: bool) -> Any:
    """A hashable description of a model's arguments."""

    def describe(leaf: Any) -> Any:
        if isinstance(leaf, str):
            return leaf
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int):
            return type(leaf), np.shape(leaf) if hasattr(leaf, "shape") else id(leaf)
        small = by_value and not is_traced(leaf) and np.size(leaf) <= MAX_COMPARED
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.shape(leaf), np.asarray(leaf).tobytes() if small and not is_key else None

    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(describe, leaves))
