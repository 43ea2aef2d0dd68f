"""What every fit can do."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy._checks import TruncationWarning, parameter
from numpyro_levy._files import whole_or_nothing
from numpyro_levy.files.frames import literal
from numpyro_levy.fits import storage
from numpyro_levy.fits.checks import FALSE_ALARMS, Statistic, completed_from, judged, verdicts
from numpyro_levy.fits.convergence import Doubt, doubts_about, length_needed
from numpyro_levy.fits.export import Axes, as_arviz, pointwise
from numpyro_levy.fits.methods import METHODS
from numpyro_levy.fits.report import Caution, Code, Folded, fragment, page
from numpyro_levy.infer.diagnostics import Diagnosis, Draws, as_records, diagnose, label_free
from numpyro_levy.infer.model import Model
from numpyro_levy.infer.runner import Job, Needed, Run, Settings, run_chains, run_on
from numpyro_levy.infer.simulation import Simulator

if TYPE_CHECKING:
    import pandas as pd

# The pointwise log likelihood is left out past this many entries, and new data are thinned to these.
MAX_POINTWISE, MAX_REPLICATED = 10**8, 10**7
CHECKED_DRAWS = 30
# A report points out the checks whose p-value is below this.
BORDERLINE = 0.05
MAX_TRACES, NOTEBOOK_ROWS, MAX_TOLD = 8, 10, 60
# The class that each name in a file stands for.
CLASSES: dict[str, type["Fit"]] = {}
FitT = TypeVar("FitT", bound="Fit")


@functools.singledispatch
def job_for(data: Any) -> Job:
    """How to run a fit's model on its data. Each fit's call registers its own."""
    raise ValueError("This fit holds only draws, so it cannot run on. Fit it again.")


def pooled(draws: Draws) -> Draws:
    """Draws of all chains along one axis."""
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in draws.items()}


def bands(draws: Mapping[Any, np.ndarray], interval: float = 0.95) -> "pd.DataFrame":
    """A row for each named quantity: its median, and the ends of its central interval."""
    import pandas as pd

    tail = (1 - parameter("interval", interval, high=1.0)) / 2
    levels = [0.5, tail, 1 - tail]
    rows = [np.quantile(np.asarray(x, float), levels, method="nearest") for x in draws.values()]
    return pd.DataFrame(rows, list(draws), ["median", "low", "high"])


class Fit:
    """What the result of :func:`fit_model` and of every ready model can do.

    ``samples`` holds each site's draws, with all chains along the first axis. A sampler of ``model``,
    run on ``*model_args``, has the same posterior.

    >>> fit = nl.fit_species([40, 22, 9, 5, 3, 2, 1, 1, 1], num_samples=100)
    >>> isinstance(fit, nl.Fit), fit.samples["discount"].shape
    (True, (200,))
    """

    # The name in the file.
    _kind: ClassVar[str] = "draws"
    # The function that makes it.
    _function: ClassVar[str] = "fit_model"
    # Plain words for the rows of the summary that the command prints, and the answers that rest on them.
    _words: ClassVar[dict[str, str]] = {}
    _answers: ClassVar[str] = "any answer"
    # The rows of nuisance parameters, which are not judged.
    _side_rows: ClassVar[tuple[str, ...]] = ()
    # Whether `check` is cheap enough to run after every fit.
    _is_checked_at_once: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        CLASSES.setdefault(cls._kind, cls)

    def __init__(self, run: Run, data: Any = None, groups: dict[str, Any] | None = None) -> None:
        # `groups` are those of a file, which stand in for what only the model could compute.
        self._run, self._data, self._groups = run, data, groups or {}
        self.samples = pooled(run.draws)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._run.overflow.size:,} draws>"

    @staticmethod
    def from_mcmc(
        mcmc: Any,
        *args: Any,
        model_kwargs: Mapping | None = None,
        coords: Mapping | None = None,
        dims: Mapping | None = None,
    ) -> "Fit":
        """The fit of a finished run of NumPyro's ``MCMC``, given the arguments of that run.

        >>> list(nl.Fit.from_mcmc(galaxy_mcmc, galaxy_data).summary().index)
        ['g_num_clusters', 'g_total_mass']
        """
        if (
            getattr(mcmc, "last_state", None) is None
            or getattr(mcmc.sampler, "model", None) is None
        ):
            raise ValueError(
                f"mcmc = {mcmc!r}: give an MCMC that has run, with a kernel made from a model."
            )
        draws = {name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}
        fields = mcmc.get_extra_fields(group_by_chain=True)
        stats = {
            name: np.asarray(fields[name]) for name in ("diverging", "energy") if name in fields
        }
        overflow = np.asarray(
            fields.get("overflow", np.zeros(next(iter(draws.values())).shape[:2], bool))
        )
        run = Run(draws, overflow, stats=stats or None)
        return CLASSES["model"]._of_mcmc(run, mcmc.sampler.model, args, model_kwargs, coords, dims)

    @classmethod
    def _of_mcmc(cls, run: Run, model: Any, *arguments: Any) -> "Fit":
        raise NotImplementedError

    # ---- The model behind the draws.

    def _call(self) -> tuple[Callable[..., Any], tuple]:
        raise ValueError(
            "This fit came from a file, which holds no code. Pass its model: load_fit(path, model)."
        )

    @functools.cached_property
    def _known_call(self) -> tuple[Any, Any]:
        return (None, None) if self._data is None else self._call()

    @property
    def model(self) -> Any:
        """The NumPyro model, or None if a file of your own model was opened without it."""
        return self._known_call[0]

    @property
    def model_args(self) -> tuple:
        return self._known_call[1]

    @property
    def _simulator(self) -> Simulator:
        model, args = self._call()
        return Simulator(
            Model(model, args, {}), max((getattr(x, "size", 1) for x in args), default=1)
        )

    # ---- What ArviZ is given. Draws have one leading axis, and the data are in the user's units.

    def _axes(self) -> Axes:
        return Axes({}, {})

    def _observed(self) -> Draws:
        return self._simulator.observed(self.samples)

    def _log_likelihood(self) -> Draws:
        return self._simulator.log_likelihood(self.samples)

    def _replicates(self, samples: Draws) -> Draws:
        return self._simulator.replicates(samples)

    def _set_aside(self) -> Collection[str]:
        """The sites that have labels, and that ArviZ's tables and plots should pass over."""
        return ()

    def _draw_groups(self, aside: Collection[str] = ()) -> dict[str, Any]:
        axes, run = self._axes(), self._run
        return {
            "posterior": axes.dataset(run.draws, aside=aside),
            "sample_stats": axes.dataset({"overflow": run.overflow} | (run.stats or {})),
        }

    def _first_groups(self, aside: Collection[str] = ()) -> dict[str, Any]:
        groups = self._draw_groups(aside)
        if not self._groups and (observed := self._observations):
            groups["observed_data"] = self._axes().dataset(observed, ())
        return groups | self._groups

    @functools.cached_property
    def _observations(self) -> Draws:
        return self._observed()

    def _pointwise_group(self) -> dict[str, Any]:
        shape = self._run.overflow.shape
        if (
            self._groups
            or sum(len(np.atleast_1d(x)) for x in self._observations.values()) * np.prod(shape)
            > MAX_POINTWISE
        ):
            return {}
        logs = {
            name: np.broadcast_to(x, (self._run.overflow.size, *x.shape[1:])).reshape(
                *shape, *x.shape[1:]
            )
            for name, x in self._log_likelihood().items()
        }
        return {"log_likelihood": pointwise(self._axes().dataset(logs))} if logs else {}

    def _predictive_group(self, draws: Draws, shape: tuple[int, ...]) -> Any:
        """Every draw gets new data, or evenly spaced ones if the data are large."""
        size = sum(x.size for x in self._observations.values()) or 1
        kept = thinned(np.arange(shape[1]), max(MAX_REPLICATED // (size * shape[0]), 5))
        places = np.arange(np.prod(shape)).reshape(shape)[:, kept].ravel()
        found = self._replicates(
            {name: x[places] for name, x in draws.items()} | {"": 0.0 * places}
        )
        by_chain = {name: x.reshape(shape[0], len(kept), *x.shape[1:]) for name, x in found.items()}
        return self._axes().dataset(by_chain).assign_coords(draw=kept)

    def to_arviz(self, prior: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws for ArviZ, with the data and their log likelihood in your own units and names.

        For a model of your own, the sites that have labels, such as atoms, are coordinates of the
        posterior. So ``posterior["g_atoms"]`` has them, and ``az.summary`` and ``az.plot_trace`` do not.
        The log likelihood is left out if it would have over 10^8 entries.

        :param prior: add draws from the prior, and new data from those. They end at an improper prior.
        :param posterior_predictive: add new data from the posterior, for ``az.plot_ppc``.
        """
        groups = self._groups_but_pointwise(prior, posterior_predictive)
        return as_arviz(groups | self._pointwise_group())

    def _groups_but_pointwise(self, prior: bool, posterior_predictive: bool) -> dict[str, Any]:
        aside = self._set_aside()
        groups = self._first_groups(aside)
        if posterior_predictive:
            groups["posterior_predictive"] = self._predictive_group(
                self.samples, self._run.overflow.shape
            )
        if prior:
            draws, is_whole = self._simulator.prior()
            groups["prior"] = self._axes().dataset(
                {n: x[None] for n, x in draws.items()}, aside=aside
            )
            if is_whole and draws:
                groups["prior_predictive"] = self._predictive_group(
                    draws, (1, groups["prior"].sizes["draw"])
                )
        return groups

    # ---- How far the draws can be trusted.

    def _rows(self) -> Draws:
        """The quantities that the summary diagnoses: chains by draws."""
        return label_free(self._run.draws)

    def summary(self) -> "pd.DataFrame":
        """Mean, sd, bulk and tail effective sample size and R-hat of the quantities that have no labels.

        Reference: Vehtari and others (2021), Rank-normalization, folding, and localization.
        """
        import pandas as pd

        return pd.DataFrame(as_records(self._rows()), Diagnosis._fields).T

    def _in_words(self, row: str) -> str:
        site, bracket, index = row.partition("[")
        return self._words[site] + bracket + index if site in self._words else f'"{row}"'

    def _judged_rows(self) -> Draws:
        """The answers that it shows, as chains by draws."""
        return {name: x for name, x in self._rows().items() if name not in self._side_rows}

    @functools.cached_property
    def _diagnoses(self) -> dict[str, Diagnosis]:
        return {self._in_words(name): x for name, x in diagnose(self._judged_rows()).items()}

    def _further_doubt(self) -> str | None:
        return None

    @functools.cached_property
    def _doubts(self) -> list[Doubt]:
        found = doubts_about(self._run, self._diagnoses)
        if found:
            found.append(Doubt("other", f"Do not rely on {self._answers} yet."))
        if further := self._further_doubt():
            found.append(Doubt("other", further))
        return found

    @property
    def doubt(self) -> str | None:
        """In words, why some answers cannot be trusted yet, or None.

        An answer is in doubt if its R-hat is above 1.05, or if it has under 100 effective draws in the
        bulk or in the tails. A ready fit judges the answers that it shows, and not its nuisance parameters.
        """
        return " ".join(doubt.text for doubt in self._doubts) or None

    def _warn(self) -> None:
        run, kinds = self._run, {doubt.kind for doubt in self._doubts}
        if "capacity" in kinds:
            room = run.position and run.position.effort.rooms[-1]
            cure = f"max_clusters={2 * room}" if room else "a larger max_clusters="
            warnings.warn(
                "The draws are not from the posterior: the fit ran out of room for clusters. Run it again "
                f"with {cure}.",
                TruncationWarning,
                stacklevel=5,
            )
        elif kinds:
            can_go_on = run.position and kinds & {"cut short", "not converged"}
            cure = " To sample longer, call resume() on the fit." if can_go_on else ""
            warnings.warn(f"{self.doubt}{cure}", stacklevel=5)
        if self._is_checked_at_once and not run.shortfall:
            self.check()

    def _statistics(self) -> list[Statistic]:
        some = {name: thinned(x, CHECKED_DRAWS * 5) for name, x in self.samples.items()}
        found, cure = [], "Give that site a distribution with other tails, or more structure."
        ranges = self._simulator.ranges(some)
        for site, drawn in self._replicates(some).items():
            if (observed := self._observations.get(site)) is None or observed.size < 2:
                continue
            low, high = ranges.get(site, (observed, observed))
            completed = completed_from(drawn, low, high)
            both = np.where(
                np.isfinite(completed), np.concatenate([completed[None], drawn]), np.nan
            )
            both = both.reshape(len(drawn) + 1, -1)
            low, lower, middle, upper, high = np.nanquantile(
                both, [0.025, 0.25, 0.5, 0.75, 0.975], axis=1
            )
            least = max(0.1 * np.nanstd(both[0]), 1.0 * (drawn.dtype.kind in "iu"))
            own = {
                "median": middle,
                "interquartile range": upper - lower,
                "2.5% point": low,
                "97.5% point": high,
            }
            found += [
                Statistic.among(f'the {name} of "{site}"', x[0], x[1:], least, cure)
                for name, x in own.items()
            ]
        return found

    def check(self) -> "pd.DataFrame":
        """Statistics of the data as ``observed``, beside what the fitted model has ``expected`` of them.

        ``chance`` is that of a value as far out. A statistic has ``failed``, which is also a warning, if
        it is both unlikely and far enough out to matter.
        """
        return judged(self._statistics())

    def resume(self, budget: int | None = None, time_limit: float | None = None) -> Self:
        """A new fit, whose chains have run on from where these stand. It works on a saved fit too.

        It adds as many draws again, after what was missing of the warm-up. If the chains have still
        not converged, sampling continues for up to `budget` times as long.
        """
        settings = Settings.among({"budget": budget, "time_limit": time_limit})
        self._call()
        run = run_on(job_for(self._data), self._run, settings, needed_by(type(self), self._data))
        return with_warnings(self._continued(run))

    def _continued(self, run: Run) -> Self:
        return type(self)(run, self._data)

    # ---- What a user is shown.

    def describe(self) -> "pd.DataFrame":
        """The table to read first. Here, each quantity's median and 95% interval."""
        return bands({name: x.ravel() for name, x in self._rows().items()})

    def _reading(self) -> list[Any]:
        """In sentences and tables, what was made of the data."""
        sizes = (f'"{name}" has {x.size:,} values' for name, x in self._observations.items())
        return [f"Of the observed sites, {', '.join(sizes) or 'none holds data'}."]

    def _story(self) -> list[Any]:
        """The answer, in sentences and tables."""
        return ["Each row has its median and its 95% interval.", self.describe()]

    def _trust(self) -> str | None:
        """In words, how well the chains mixed."""
        if self.doubt:
            return Caution(self.doubt)
        if not (rows := self._diagnoses.values()):
            is_compared = self._run.position and len(self._run.overflow) > 1
            return "The chains have converged to the same answers." if is_compared else None
        r_hat, ess = max(x.r_hat for x in rows), min(x.least_ess for x in rows)
        return (
            f"The chains have converged: no answer has an R-hat above {r_hat:.2f}, or fewer than "
            f"{ess:,.0f} effective draws."
        )

    def _repr_html_(self) -> str:
        tables = [x[:NOTEBOOK_ROWS] if hasattr(x, "columns") else x for x in self._story()[:2]]
        return fragment([repr(self).splitlines()[0].strip("<>"), *tables, self._trust()])

    def report(self, path: str | os.PathLike) -> None:
        """Write one HTML page that stands alone, to hand to a colleague.

        It has the answer with its plot, how far to trust it, the checks, what was read and set aside,
        and the call that made it. It loads nothing and runs no script.
        """
        write_report(self, path)

    def _methods(self) -> list[str]:
        method = METHODS[self._function]
        num_chains, length = self._run.overflow.shape
        chains = f"{num_chains} chains" if num_chains > 1 else "one chain"
        return [
            f"The analysis is Bayesian. {method.model}",
            f"The results rest on {chains} of {length:,} draws. Intervals are central 95% credible "
            "intervals unless another level is stated, and they hold if the model does.",
            f"Reference: {method.reference}.",
        ]

    def _heading(self) -> tuple[str, str]:
        """A report's title, and the call that made the fit."""
        return METHODS[self._function].title, f"nl.{self._function}({self._run.call or '...'})"

    def _named_columns(self) -> list[Any]:
        """The columns whose cells were text, so that a new file's 007 must not become 7."""
        return []

    def _results_for(self, table: "pd.DataFrame") -> tuple[Any, dict[str, Any]]:
        """What `_results_by_row` would give for new rows."""
        raise ValueError(
            f"A fit of {self._kind} adds no columns to new rows. Those of mixture, regimes, topics and "
            "factors do. For its other answers, open it with load_fit."
        )

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        """For the command's table: the data with their gaps filled, and the columns to add."""
        return {}, {}

    def plot(self, ax: Any = None) -> Any:
        """Each single number's draws in order, standardised and set one above another."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        traces = sorted(self._rows().items(), key=lambda pair: "[" in pair[0])[:MAX_TRACES]
        for height, (_, x) in enumerate(traces):
            ax.plot(height + (x.ravel() - x.mean()) / (8 * x.std() or 1), linewidth=0.6)
        ax.set_yticks(range(len(traces)), [literal(name) for name, _ in traces])
        ax.set_xlabel("draw")
        return ax

    # ---- The file.

    def _contents(self) -> dict[str, Any]:
        """What the file holds besides the draws."""
        return {}

    @classmethod
    def _restore(cls, stored: storage.Stored) -> Self:
        return cls(stored.run, None, stored.groups())

    def _saved_groups(self) -> tuple[dict[str, Any], Callable[[], dict[str, Any]]]:
        """ArviZ's groups: those that are at hand, and a way to the slow ones."""
        return self._first_groups(), self._pointwise_group

    @classmethod
    def _adopt(cls, stored: storage.Stored) -> Self | None:
        """The fit behind a file that has only ArviZ's groups, if it is of this kind."""
        return None

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit as netCDF, whole or not at all. :func:`load_fit` and ArviZ both open it.

        The draws are written first. The log likelihood takes longer, and is added afterwards.
        """
        kind = None if self._data is None else self._kind
        stored = storage.Stored(kind, self._run, {} if kind is None else self._contents())
        storage.save(stored, *self._saved_groups(), path)


CLASSES["draws"] = Fit


def with_warnings(fit: FitT) -> FitT:
    """An interrupt here costs only the diagnosis, which `doubt` and `check` make again."""
    with contextlib.suppress(KeyboardInterrupt):
        fit._warn()
    return fit


def needed_by(kind: type[Fit], data: Any) -> Needed:
    return lambda run: length_needed(run, kind(run, data)._diagnoses)


def fitted(kind: type[FitT], data: Any, settings: Settings) -> FitT:
    """The one way from a ready model's data to its fit."""
    return with_warnings(kind(run_chains(job_for(data), settings, needed_by(kind, data)), data))


def restored(stored: storage.Stored) -> Fit:
    adopted = (kind._adopt(stored) for kind in CLASSES.values() if stored.kind is None)
    return next(filter(None, adopted), None) or CLASSES[stored.kind or "draws"]._restore(stored)


def told(fit: Fit) -> str:
    """What the command prints: what was read, the answer, and how well the chains mixed."""
    parts = [
        x
        if isinstance(x, str)
        else x.to_string(float_format="{:.4g}".format, na_rep="", max_rows=MAX_TOLD)
        for x in (*fit._reading(), *fit._story(), fit._trust() or "")
    ]
    return "\n\n".join(filter(None, parts))


def _shown_checks(checks: "pd.DataFrame") -> list[Any]:
    if not len(checks):
        return []
    table = checks.rename(columns={"chance": "p-value"})
    is_notable = checks.failed | (checks.chance < BORDERLINE)
    parts: list[Any] = [
        "Each check compares a statistic of the data with what the fitted model expects. Its p-value is "
        "the probability, under the model, of a value as far out. A check fails if that is below "
        f"{FALSE_ALARMS / len(checks):.2g} and the difference is large enough to matter."
    ]
    if is_notable.any():
        parts += [f"These have a p-value below {BORDERLINE}:", table[is_notable]]
    if not is_notable.all():
        parts.append(
            Folded(f"Checks that passed clearly: {np.sum(~is_notable)}", table[~is_notable])
        )
    return parts


def write_report(
    fit: Fit,
    path: str | os.PathLike,
    notes: Sequence[str] = (),
    command: str = "",
    source: str = "",
    figure: Any = None,
) -> None:
    """The command also knows its own line, its file, the warnings that it printed and its plot."""
    import matplotlib.pyplot as plt

    has_model = fit.model is not None
    checks, failures = verdicts(fit._statistics() if has_model else [])
    title, call = fit._heading()
    said = tuple(filter(None, [fit.doubt, "The model does not fit"]))
    figure = figure or fit.plot().figure
    is_unsure = bool(fit.doubt or failures)
    sections = {
        "The answer": [
            Caution("Parts of this answer are in doubt: see below.") if is_unsure else None,
            *fit._story(),
            figure,
        ],
        "How far to trust it": [
            fit._trust(),
            *map(Caution, failures),
            *_shown_checks(checks),
        ],
        "Methods": fit._methods(),
        "What was read": [
            *(fit._reading() if has_model else ["The file holds only draws."]),
            *(note for note in notes if not note.startswith(said)),
        ],
        "To reproduce it": [
            Code(command or f"import numpyro_levy as nl\n\nfit = {call}"),
            f"This page was made by numpyro-levy {metadata.version('numpyro-levy')}.",
        ],
    }
    try:
        text = page(title + f": {source}" * bool(source), sections)
    finally:
        plt.close(figure)
    with whole_or_nothing(path) as partial:
        Path(partial).write_text(text, "utf-8")


def results_by_row(fit: Fit, table: Any = None) -> tuple[Any, dict[str, Any]]:
    return fit._results_by_row() if table is None else fit._results_for(table)


def named_columns(fit: Fit) -> list[Any]:
    return fit._named_columns()
