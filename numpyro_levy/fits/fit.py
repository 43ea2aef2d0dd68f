"""What every fit can do."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import pandas as pd

from numpyro_levy._checks import TruncationWarning
from numpyro_levy._messages import notes_taken, option, warn
from numpyro_levy.fits import export, report, storage
from numpyro_levy.fits.checks import misfits, statistics_table
from numpyro_levy.fits.convergence import length_needed
from numpyro_levy.fits.family import ChangedModel, Family, Posterior, family_named
from numpyro_levy.fits.intervals import bands
from numpyro_levy.fits.own.data import Call
from numpyro_levy.infer.diagnostics import Diagnosis, as_records
from numpyro_levy.infer.runner import Needed, Run, Settings, run_chains, run_on

MAX_SAVED_ROWS = 10**5


class Fit(Posterior):
    """What the result of :func:`fit_model` and of every ready model can do.

    ``samples`` holds each site's draws, with all chains along the first axis. A sampler of ``model``,
    run on ``*model_args``, has the same posterior.

    >>> fit = nl.fit_species([40, 22, 9, 5, 3, 2, 1, 1, 1], num_samples=100)
    >>> isinstance(fit, nl.Fit), fit.samples["discount"].shape
    (True, (200,))
    """

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._run.overflow.size:,} draws>"

    def _repr_html_(self) -> str:
        return report.for_notebook(self)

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
        run = Run.of_mcmc(mcmc)
        call = Call.of(mcmc.sampler.model, args, model_kwargs, coords, dims)
        return family_named("model").fit(run, call.with_fingerprint(run))

    def to_arviz(self, prior: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws for ArviZ, with the data and their log likelihood in your own units and names.

        For a model of your own, the sites that have labels, such as atoms, are coordinates of the
        posterior. So ``posterior["g_atoms"]`` has them, and ``az.summary`` and ``az.plot_trace`` do not.
        The log likelihood is left out if it would have over 10^8 entries.

        :param prior: add draws from the prior, and new data from those. They end at an improper prior.
        :param posterior_predictive: add new data from the posterior, for ``az.plot_ppc``.
        """
        groups = export.requested_groups(self, prior, posterior_predictive)
        return export.as_arviz(groups | export.log_likelihood_group(self))

    def summary(self) -> pd.DataFrame:
        """Mean, sd, bulk and tail effective sample size and R-hat of the quantities that have no labels.

        Reference: Vehtari and others (2021), Rank-normalization, folding, and localization.
        """
        return pd.DataFrame(as_records(self._family.checks.parameters(self)), Diagnosis._fields).T

    def describe(self) -> pd.DataFrame:
        """The table to read first. Here, each quantity's median and 95% interval."""
        return bands({name: x.ravel() for name, x in self._family.checks.parameters(self).items()})

    @property
    def doubt(self) -> str | None:
        """In words, why some answers cannot be trusted yet, or None.

        An answer is in doubt if its R-hat is above 1.05, or if it has under 100 effective draws in the
        bulk or in the tails. A ready fit judges the answers that it shows, and not its nuisance parameters.
        """
        return " ".join(map(str, report.doubts_of(self))) or None

    def check(self) -> pd.DataFrame:
        """Posterior predictive checks: statistics as ``observed``, beside what the model ``expected``.

        ``chance`` is the two-sided p-value. A statistic has ``failed``, which is also a warning, if it
        is both unlikely and far enough out to matter.
        """
        table = statistics_table(self._family.checks.statistics(self))
        for misfit in misfits(table):
            warn(str(misfit))
        return table.drop(columns=["least", "cure"])

    def resume(self, budget: int | None = None, time_limit: float | None = None) -> Self:
        """A new fit, whose chains have run on from where these stand. It works on a saved fit too.

        It adds as many draws again, after what was missing of the warm-up. If the chains have still
        not converged, sampling continues for up to `budget` times as long.
        """
        settings = Settings.among({"budget": budget, "time_limit": time_limit})
        self._require_model()
        family = self._family
        family.verify(self)
        run = run_on(family.job(self._data), self._run, settings, needed_by(family, self._data))
        return with_warnings(family.fit(run, self._data))

    def plot(self, ax: Any = None) -> Any:
        """The fit's main picture, on `ax` or in a new figure. For a model of your own, the traces."""
        return self._family.display.plot(self, ax)

    def report(self, path: str | os.PathLike, **options: Any) -> None:
        """Write one HTML page that stands alone, to hand to a colleague.

        It has the results with their plot, the diagnostics, the data with all that was left out or
        assumed, the methods and the call. It loads nothing and runs no script. `options` are those of
        the fit's ``plot``.
        """
        report.write_report(self, path, **options)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit as netCDF, whole or not at all. :func:`load_fit` and ArviZ both open it.

        The draws are written first. The log likelihood takes longer, and is added afterwards. Past 100,000
        observations it is left to :meth:`to_arviz`.
        """
        stored = storage.Stored(self._family.name, self._run, self._family.pack(self._data))
        try:
            groups = export.quick_groups(self)
        except ChangedModel as error:
            warn(f"The file holds no log likelihood. {error}")
            storage.save(stored, export.draw_groups(self), dict, path)
        else:
            storage.save(
                stored, groups, lambda: export.log_likelihood_group(self, MAX_SAVED_ROWS), path
            )


AnyFit = TypeVar("AnyFit", bound=Fit)


def with_warnings(fit: AnyFit) -> AnyFit:
    """An interrupt here costs only the diagnosis, which `doubt` and `check` make again."""
    with contextlib.suppress(KeyboardInterrupt):
        doubts = report.doubts_of(fit)
        kinds = {doubt.kind for doubt in doubts}
        sentences = list(map(str, doubts))
        if fit._run.position and kinds & {"cut short", "not converged"}:
            sentences.append(
                f"To sample longer, pass a larger {option('budget')} or call resume() on the fit."
            )
        if doubts:
            warn(" ".join(sentences), TruncationWarning if "capacity" in kinds else UserWarning)
        if fit._family.checks.runs_at_once and not fit._run.shortfall:
            fit.check()
    return fit


def needed_by(family: Family, data: Any) -> Needed:
    return lambda run: length_needed(run, family.fit(run, data)._diagnoses)


def fitted(family: Family[AnyFit], data: Any, settings: Settings) -> AnyFit:
    """The one way from a ready model's data to its fit."""
    notes = notes_taken()
    run = run_chains(family.job(data), settings, needed_by(family, data))
    return with_warnings(family.fit(run._replace(notes=notes), data))
