"""The `moment_match` handler."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_levy._arrays import PyTree, concretely, is_traced, split_arrays, take
from numpyro_levy._checks import count, parameter
from numpyro_levy.distributions.exchangeable_jumps import ExchangeableJumps
from numpyro_levy.distributions.observed_mixture import (
    ObservedMixture,
    count_observations,
    innermost,
    is_mixture_site,
)
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.primitives import Outline, Request, from_prior
from numpyro_levy.truncation.levels import mixture_level, moment_level

PRIOR_DRAWS = 20
# The level serves this share of the prior draws when the measure's parameters are latent.
PRIOR_COVERAGE = 0.9
ASSUMED_OBSERVATIONS = 100


class _Survey(NamedTuple):
    """What a run of the whole model reveals about one `crm` before it is drawn."""

    num_observations: int
    prior_measures: list[LevyMeasure] | None  # None if the measure's parameters are constants


class moment_match(Messenger):
    """Choose the truncation of every :func:`crm` that has none.

    The level is the smallest at which the measure as kept matches the first four moments of its
    total mass within `tolerance` (:func:`moment_gap`). Under a mixture of n observations it must
    also leave at most 30 · tolerance expected pairs of observations in dropped atoms, and 12 spare
    atoms are added for clusters that the prior does not expect. With latent parameters, the level
    serves 9 in 10 prior draws. Reference: Arbel and Prünster (2017), section 2.4.

    As a decorator or wrapper it reads n from the model, and records a draw of each mixture's
    cluster count at ``{name}_num_clusters``. As a context it cannot look ahead: it takes n from
    `num_observations` (100 for a conjugate base) and needs constant parameters. In either form, a
    gradient sampler warns if more data appear than the level can serve.

    :param num_observations: the least n to provide for.
    :param max_level: a tolerance that needs more jumps than this is refused.

    >>> @nl.moment_match(tolerance=0.01)
    ... def model():
    ...     return nl.crm("g", nl.GammaProcess(1.0), dist.Uniform(), remainder="drop")
    >>> numpyro.handlers.seed(model, 0)().jumps.shape
    (7,)
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        tolerance: float = 0.01,
        *,
        max_level: int = 10_000,
        num_observations: int | None = None,
    ) -> None:
        if fn is not None and not callable(fn):
            raise TypeError(f"fn = {fn!r} is not a model: write moment_match(tolerance={fn!r}).")
        self.tolerance = parameter("tolerance", tolerance)
        self.max_level = count("max_level", max_level)
        self.num_observations = num_observations and count("num_observations", num_observations)
        self._surveys: dict[Any, list[_Survey]] = {}
        self._settled: dict[str, int] = {}
        self._call: tuple | None = None
        self._requests: list[Request] = []
        self._mixtures: dict[str, list[dict[str, Any]]] = {}
        super().__init__(fn)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.fn is None:
            (model,) = args
            return moment_match(
                model,
                self.tolerance,
                max_level=self.max_level,
                num_observations=self.num_observations,
            )
        run = copy.copy(self)  # one model call's notes, kept apart from those of a nested survey
        run._call = (args, kwargs)
        with run:
            result = self.fn(*args, **kwargs)
        run._record_cluster_counts()
        return result

    def __enter__(self) -> "moment_match":
        self._requests, self._mixtures = [], {}
        super().__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if self._call is None:
            self._requests, self._mixtures = [], {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "crm" and msg["value"].matcher is None:
            msg["value"].matcher = self
            self._requests.append(msg["value"])
        elif (
            msg["type"] == "sample"
            and self._requests
            and innermost(msg["fn"]) is self._requests[-1].law
        ):
            self._requests[-1].prefix = msg["name"].removesuffix("_log_jumps")

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if not (is_mixture_site(msg) and msg["is_observed"]):
            return
        name = innermost(msg["fn"]).g._name
        request = next((r for r in reversed(self._requests) if r.name == name), None)
        if request is None or request.law is None:
            return
        if not _is_masked(msg["fn"]):
            ObservedMixture(msg).check()
        self._mixtures.setdefault(request.prefix, []).append(msg)
        if request.truncation is None:
            self._check_level(request, request.law)

    def _check_level(self, request: Request, law: ExchangeableJumps) -> None:
        """Flag a level that was settled for fewer observations than have now appeared."""
        survey = self._survey(request)
        measures = survey.prior_measures or [request.typical_levy()]
        seen = sum(map(count_observations, self._mixtures[request.prefix]))
        if seen <= survey.num_observations or is_traced(measures):
            return
        if self._mixture_level(measures, seen) > law.latent_size:
            cure = (
                "Use moment_match as a decorator"
                if self._call is None
                else "Pass the data to the decorated model as an argument"
            )
            law.caution = (
                f'crm("{request.name}") has {law.latent_size} jumps, too few for {seen} '
                f"observations. {cure}, or give moment_match num_observations={seen}."
            )

    def _mixture_level(self, measures: list[LevyMeasure], num_observations: int) -> float:
        wanted = [
            mixture_level(m, num_observations, self.tolerance, self.max_level) for m in measures
        ]
        return float(np.quantile(wanted, PRIOR_COVERAGE, method="inverted_cdf"))

    def _record_cluster_counts(self) -> None:
        for prefix, sites in self._mixtures.items():
            g = innermost(sites[0]["fn"]).g
            if len(sites) == 1 and not g.batch_shape and not _is_masked(sites[0]["fn"]):
                numpyro.deterministic(f"{prefix}_num_clusters", _keyless_cluster_count(sites[0]))

    def moment_level(self, request: Request, levy: LevyMeasure) -> int:
        """The level that the moments of this one measure need."""
        return moment_level(
            [levy], self.tolerance, request.keep, self.max_level, request.located, 1.0
        )

    def level(self, request: Request) -> int:
        """The level of the site, and so of a gradient sampler."""
        survey = self._survey(request)
        measures = survey.prior_measures or [request.typical_levy()]
        if is_traced(measures):
            if request.name in self._settled and self._call is None:
                return self._settled[request.name]
            raise ValueError(
                f'The parameters of crm("{request.name}") are traced, and a level is an array\'s '
                "size. If they are latent, use moment_match as a decorator, which reads their "
                "prior. If they are arguments under jit, give crm a truncation."
            )
        level = moment_level(
            measures, self.tolerance, request.keep, self.max_level, request.located, PRIOR_COVERAGE
        )
        if survey.num_observations:
            needed = self._mixture_level(measures, survey.num_observations)
            if math.isfinite(needed):
                level = max(level, int(needed))
            else:
                request.refusal = (
                    f"tolerance = {self.tolerance:g} with {survey.num_observations:,} observations "
                    f"needs more jumps than the limit (max_level = {self.max_level:,}, and 10^9 / n) "
                    "under a gradient sampler. Use CRMGibbs, which needs no such level, or raise "
                    "the tolerance, or lower the discount."
                )
        self._settled[request.name] = level
        return level

    def _survey(self, request: Request) -> _Survey:
        if self._call is None:
            assumed = ASSUMED_OBSERVATIONS if request.base.conjugate and request.keep else 0
            given = self.num_observations
            return _Survey(assumed if given is None else given, None)
        arrays, rebuild = split_arrays(self._call)
        shapes = (_describe(self._call, by_value=False), jnp.result_type(float))
        exact = (_describe(self._call, by_value=True), jnp.result_type(float))
        if exact not in self._surveys and not (is_traced(arrays) and shapes in self._surveys):
            self._surveys[exact] = self._surveys[shapes] = _survey_model(self.fn, arrays, rebuild)
        surveys = self._surveys[shapes if is_traced(arrays) else exact]
        found = surveys[next(i for i, other in enumerate(self._requests) if other is request)]
        size = max(found.num_observations, self.num_observations or 0)
        return found._replace(num_observations=size)


def _keyless_cluster_count(site: dict[str, Any]) -> Array:
    """A deterministic site has no key, so the jumps' own last digits seed the labels."""
    data = ObservedMixture(site)
    return (jax.jit(_draw_cluster_count) if data.is_conjugate else _draw_cluster_count)(data)


def _draw_cluster_count(data: ObservedMixture) -> Array:
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(data.mixture.g.log_jumps), jnp.uint32)
    return data.draw_num_clusters(jax.random.key(bits.sum(dtype=jnp.uint32)))


def _is_masked(law: Any) -> bool:
    """Whether some observations are masked out. Predictive's blanket mask does not count."""
    if law is innermost(law):
        return False
    return not isinstance(getattr(law, "_mask", True), bool) or _is_masked(law.base_dist)


def _describe(call: PyTree, by_value: bool) -> Any:
    """A hashable description of a model's arguments. Large arrays count by their shape alone."""

    def describe(leaf: Any) -> Any:
        if isinstance(leaf, str):
            return leaf
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int):
            return type(leaf), np.shape(leaf) if hasattr(leaf, "shape") else id(leaf)
        small = by_value and not is_traced(leaf) and np.size(leaf) <= 10_000
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.shape(leaf), np.asarray(leaf).tobytes() if small and not is_key else None

    leaves, structure = jax.tree.flatten(call)
    return structure, tuple(map(describe, leaves))


def _survey_model(
    model: Any, arrays: list[Any], rebuild: Callable[[list[Any]], Any]
) -> list[_Survey]:
    sizes: list[int] = []

    def measures(key: Array, arrays: list[Any]) -> list[LevyMeasure | None]:
        args, kwargs = rebuild(arrays)
        outline = Outline(from_prior(model, key))
        with handlers.block():
            sites = handlers.trace(outline).get_trace(*args, **kwargs).values()
        mixtures = [
            (innermost(s["fn"]).g, count_observations(s)) for s in sites if is_mixture_site(s)
        ]
        own = [request for request in outline.requests if request.matcher is None]
        sizes[:] = [sum(n for g, n in mixtures if g._name == r.name) for r in own]
        return [levy if is_traced(levy := r.typical_levy()) else None for r in own]

    # Traced arguments are replaced by NaN, which shows whether a measure depends on them.
    known = [
        np.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype) if is_traced(x) else x
        for x in arrays
    ]
    with concretely():
        keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
        traced = jax.jit(jax.vmap(measures, in_axes=(0, None))).trace(keys, known)
        latent = traced.out_info
        draws = (
            jax.device_get(traced.lower().compile()(keys, known))
            if jax.tree.leaves(latent)
            else latent
        )
    usable = [
        d is not None and not any(np.isnan(x).any() for x in jax.tree.leaves(d)) for d in draws
    ]
    return [
        _Survey(size, [take(draw, i) for i in range(PRIOR_DRAWS)] if ok else None)
        for size, draw, ok in zip(sizes, draws, usable, strict=True)
    ]
