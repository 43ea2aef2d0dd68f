"""What a kind of fit must provide, as records of functions.

A `Fit` holds draws, data and one `Family`, and never asks which. Every function here takes the fit.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.convergence import Doubt
from numpyro_levy.infer.diagnostics import Diagnosis, Draws, diagnose, label_free, pooled
from numpyro_levy.infer.model import Model
from numpyro_levy.infer.runner import Job, Run
from numpyro_levy.infer.simulation import Simulator

FitT = TypeVar("FitT", bound="Posterior")
# Each family by its name in a file.
FAMILIES: dict[str, "Family"] = {}


class ChangedModel(ValueError):
    pass


class Posterior:
    """The state of a fit. Its private attributes are shared by all the modules in `fits`."""

    def __init__(
        self, family: "Family", run: Run, data: Any, groups: dict[str, Any] | None = None
    ) -> None:
        self._family = family
        self._run = run
        self._data = data
        # ArviZ's groups from a file, which stand in for what only the model could compute.
        self._groups = groups or {}
        self.samples = pooled(run.draws)

    @functools.cached_property
    def _call(self) -> tuple[Any, Any]:
        return self._family.call(self)

    @property
    def model(self) -> Any:
        """The NumPyro model, or None if a file of your own model was opened without it."""
        return self._call[0]

    @property
    def model_args(self) -> tuple:
        """The arguments that the model was called with."""
        return self._call[1]

    def _require_model(self) -> None:
        if self.model is None:
            raise ValueError(
                "This fit came from a file, which holds no code. Pass its model: load_fit(path, model)."
            )

    @property
    def _simulator(self) -> Simulator:
        self._require_model()
        self._family.verify(self)
        size = max((getattr(x, "size", 1) for x in self.model_args), default=1)
        return Simulator(Model(self.model, self.model_args, {}), size)

    @functools.cached_property
    def _observations(self) -> Draws:
        return self._family.export.observed(self)

    @functools.cached_property
    def _diagnoses(self) -> dict[str, Diagnosis]:
        return diagnose(self._family.checks.answers(self))

    def _thinned(self, size: int) -> Draws:
        return {name: thinned(x, size) for name, x in self.samples.items()}


class Checks(NamedTuple):
    """How far a fit can be trusted. Quantities have no labels, and are shaped (chains, draws)."""

    # What must converge, by names that a reader understands.
    answers: Callable[[Any], Draws]
    # The rows of `summary`.
    parameters: Callable[[Any], Draws] = lambda fit: label_free(fit._run.draws)
    # Reasons for doubt that no R-hat shows.
    doubts: Callable[[Any], list[Doubt]] = lambda fit: []
    # Posterior predictive checks, and whether they are cheap enough to follow every fit.
    statistics: Callable[[Any], list[Statistic]] = lambda fit: []
    runs_at_once: bool = True
    # As in "Do not rely on … yet".
    subject: str = "any answer"


class Export(NamedTuple):
    """What ArviZ is given, in the user's units. By default the model itself gives it."""

    axes: Callable[[Any], Axes] = lambda fit: Axes({}, {})
    observed: Callable[[Any], Draws] = lambda fit: fit._simulator.observed(fit.samples)
    log_likelihood: Callable[[Any], Draws] = lambda fit: fit._simulator.log_likelihood(fit.samples)
    replicates: Callable[[Any, Draws], Draws] = lambda fit, draws: fit._simulator.replicates(draws)
    # The sites whose labels switch, which ArviZ's tables and plots should pass over.
    labelled: Callable[[Any], Collection[str]] = lambda fit: ()


class RowResults(NamedTuple):
    """For the command's table: the columns to add, and the data with their missing values filled."""

    added: Mapping[str, Any]
    filled: Any = ()


class Display(NamedTuple):
    """What a reader is shown, as sentences and tables. `results` and `plot` take the same options."""

    title: str
    method: str
    reference: str
    data_summary: Callable[[Any], list[Any]]
    results: Callable[..., list[Any]]
    plot: Callable[..., Any]
    fitted_rows: Callable[[Any], RowResults] | None = None
    new_rows: Callable[[Any, pd.DataFrame], RowResults] | None = None
    # The columns that held text, so that a new file's 007 must not become 7.
    text_columns: Callable[[Any], list[Any]] = lambda fit: []


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family(Generic[FitT]):
    """Making one registers it under its `name`, which saved files hold."""

    name: str
    # The public function, and the class of its result.
    function: str
    result: type[FitT]
    # From the data to what the runner samples, and from a fit to its model and that model's arguments.
    job: Callable[[Any], Job]
    call: Callable[[Any], tuple[Any, Any]]
    # From the data to plain values, arrays and frames, and back.
    pack: Callable[[Any], dict[str, Any]]
    unpack: Callable[[dict[str, Any]], Any]
    checks: Checks
    display: Display
    export: Export = Export()
    # It raises ChangedModel if the model no longer has the fit's posterior.
    verify: Callable[[Any], None] = lambda fit: None

    def __post_init__(self) -> None:
        FAMILIES[self.name] = self

    def __reduce__(self) -> tuple:
        # Pickle cannot hold the functions, so a fit that crosses to another process takes the name.
        return family_named, (self.name,)

    def fit(self, run: Run, data: Any) -> FitT:
        return self.result(self, run, data)


def family_named(name: str) -> Family:
    return FAMILIES[name]


def fields_of(record: Any) -> dict[str, Any]:
    """A dataclass as a dict, with no copy of its values."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
