"""The `moment_match` handler."""

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro.primitives import Messenger

from numpyro_levy._arrays import is_traced
from numpyro_levy._checks import count, parameter
from numpyro_levy.core.level_rule import LevelRule
from numpyro_levy.core.recorder import Recorder
from numpyro_levy.core.request import Request, Site, explaining_sampled_measures, is_measure_site
from numpyro_levy.core.summing import Summing
from numpyro_levy.core.survey import MeasureSurvey, ModelSurvey, SurveyCache
from numpyro_levy.core.usage import Load, Tally

# As a context the handler cannot look ahead, and provides for this many on a conjugate base.
ASSUMED_OBSERVATIONS = 100


class moment_match(Messenger):
    """Choose the truncation of every :func:`crm` that has none.

    The level is the smallest at which the measure as kept matches the first four moments of its
    total mass within `tolerance` (:func:`moment_gap`). Under a mixture of n observations it must
    also leave at most 30 · tolerance expected pairs of observations in dropped atoms, and 12 spare
    atoms are added for clusters that the prior does not expect. With latent parameters, the level
    serves 9 in 10 prior draws, and follows values that a handler around the model fixes.
    Reference: Arbel and Prünster (2017), section 2.4.

    As a decorator or wrapper it reads n from the model, however the mixture is wrapped or scored,
    and records a draw of each mixture's
    cluster count at ``{name}_num_clusters``. For a gradient sampler it also sums out the labels of
    :func:`draw`. As a context it cannot look ahead: it takes n from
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
        self._cache = SurveyCache()
        # As a context, the last level of each measure, for the calls in which it is traced.
        self._settled: dict[str, int] = {}
        self._call: tuple | None = None
        self._forget_run()
        super().__init__(fn)

    @property
    def rule(self) -> LevelRule:
        return LevelRule(self.tolerance, self.max_level)

    def _forget_run(self) -> None:
        self._requests: list[Request] = []
        self._tally = Tally()
        # Each site's name as it reached this handler, and whether it had no value yet.
        self._arrivals: dict[int, tuple[str, bool]] = {}
        # The latent sites that handlers outside this one have conditioned or substituted so far.
        self._conditioned: dict[str, Any] = {}
        self._substituted: dict[str, Any] = {}
        self._last_survey: ModelSurvey | None = None
        self._matched: dict[Request, MeasureSurvey] = {}

    def __getstate__(self) -> dict[str, Any]:
        _make_findable(self.fn)
        return self.__dict__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.fn is None:
            (model,) = args
            return moment_match(
                model,
                self.tolerance,
                max_level=self.max_level,
                num_observations=self.num_observations,
            )
        run = copy.copy(self)  # Each call keeps its own notes, apart from a nested survey's.
        run._call = (args, kwargs)
        with run, (recorder := Recorder()), explaining_sampled_measures():
            result = Summing(self.fn)(*args, **kwargs)
        recorder.record([request for request in run._requests if request.given_level is None])
        return result

    def __copy__(self) -> "moment_match":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __enter__(self) -> "moment_match":
        self._forget_run()
        super().__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if self._call is None:
            self._forget_run()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "crm" and msg["value"].matcher is None:
            msg["value"].matcher = self
            self._requests.append(msg["value"])
        elif msg["type"] == "crm_use" and self._call is None:
            self._tally.process_message(msg)
            self._flag_outgrown_levels()
        elif msg["type"] == "sample":
            self._arrivals[id(msg)] = (msg["name"], msg["value"] is None)

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or is_measure_site(msg):
            return
        name, was_open = self._arrivals.pop(id(msg), ("", False))
        value = msg["value"]
        surveyed = self._last_survey.shapes.get(name) if self._last_survey else None
        if self._matched and msg["is_observed"] and np.shape(value) != surveyed:
            self._tally.score(msg)
            self._flag_outgrown_levels()
        # A site that was drawn, or that a sampler is starting, has been given a random key.
        is_fixed = msg["is_observed"] or msg["kwargs"]["rng_key"] is None
        if was_open and is_fixed and not is_traced(value):
            (self._conditioned if msg["is_observed"] else self._substituted)[name] = value

    def level(self, request: Request) -> int:
        """The level of the site, and so of a gradient sampler."""
        survey = self._matched[request] = self._survey(request)
        measures = survey.prior_measures or [request.typical_levy()]
        if is_traced(measures):
            if request.name in self._settled and self._call is None:
                return self._settled[request.name]
            raise ValueError(
                f'The parameters of crm("{request.name}") are traced, and a level is an array\'s '
                "size. If they are latent, use moment_match as a decorator, which reads their "
                "prior. If they are arguments under jit, give crm a truncation."
            )
        level = self.rule.choose(request, measures, survey.load)
        # NumPyro's samplers still sample a substituted site, so the level must serve both.
        if self._substituted and survey.prior_measures and not is_traced(request.typical_levy()):
            level = max(level, self.rule.choose(request, [request.typical_levy()], survey.load))
        self._settled[request.name] = level
        return level

    def _survey(self, request: Request) -> MeasureSurvey:
        if self._call is None:
            assumed = ASSUMED_OBSERVATIONS if request.base.conjugate and request.keep else 0
            given = self.num_observations
            return MeasureSurvey(Load(assumed if given is None else given), None)
        self._last_survey = self._cache.get(self.fn, self._call, self._conditioned)
        found = self._last_survey.measures[self._requests.index(request)]
        size = max(found.load.observations, self.num_observations or 0)
        return found._replace(load=found.load._replace(observations=size))

    def _flag_outgrown_levels(self) -> None:
        """Make a gradient sampler warn of a level that was settled for fewer data than appear."""
        loads = self._tally.loads()
        for request, survey in self._matched.items():
            load = loads.get(request.prefix, Load())
            measures = survey.prior_measures or [request.typical_levy()]
            if load.observations <= survey.load.observations or is_traced(measures):
                continue
            if self.rule.for_load(measures, load) > request.law.latent_size:
                seen = round(load.observations)
                cure = (
                    "Use moment_match as a decorator"
                    if self._call is None
                    else "Pass the data to the decorated model as an argument"
                )
                request.law.caution = (
                    f'crm("{request.name}") has {request.law.latent_size} jumps, too few for '
                    f"{seen} observations. {cure}, or give moment_match num_observations={seen}."
                )


def _make_findable(function: Any) -> None:
    """Pickle finds a function by its name, which a decorator has taken. Name the way through it."""
    while isinstance(function, Messenger):
        function = function.fn
    path = getattr(function, "__qualname__", "")
    try:
        found: Any = functools.reduce(getattr, path.split("."), sys.modules[function.__module__])
    except (AttributeError, KeyError):
        return
    while found is not function and hasattr(found, "__wrapped__"):
        found = found.__wrapped__
        path = f"{path}.__wrapped__"
    if found is function:
        function.__qualname__ = path
