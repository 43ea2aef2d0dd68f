"""What `fit_survival` returns."""

import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import Numeric, as_column
from numpyro_levy._checks import choice, count, parameter, require
from numpyro_levy._messages import readable
from numpyro_levy._names import places
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit, with_warnings
from numpyro_levy.fits.intervals import bands
from numpyro_levy.fits.survival.data import MAX_CURVES, Study, column_of_curves
from numpyro_levy.infer.diagnostics import Draws, as_records
from numpyro_levy.infer.runner import Run
from numpyro_levy.preprocess.design import in_days
from numpyro_levy.preprocess.missing import as_new_rows
from numpyro_levy.survival.baselines import HazardTimeline
from numpyro_levy.survival.lifetimes import kaplan_meier

# With no covariates, the stored draws are the curves at this many times.
CURVE_POINTS = 200
# A mean is taken over this many draws, or over fewer if a stratum's pieces times its draws pass the work.
AVERAGED_DRAWS, AVERAGING_WORK = 200, 10**7
# A small stratum's draws are averaged together, up to about this many numbers.
WORK_AT_A_TIME = 2**17
# The Gauss-Hermite rule over the frailty of a new group.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
# A hazard ratio is given for a larger or smaller step than 1 if its covariate's sd lies outside these.
USUAL_SPREADS = (0.003, 300.0)


def _typical_value(column: pd.Series, is_factor: bool) -> Any:
    if is_factor:
        return column.mode()[0]
    return (column if column.dtype.kind in "mM" else pd.to_numeric(column)).mean()


class SurvivalFit(Fit):
    """The result of :func:`fit_survival`. ``causes`` lists the values that mark an event.

    New subjects are the rows of a DataFrame, with the covariates and the stratum. One whose frailty
    column is absent or unknown gets a frailty from the population. Every answer covers the
    uncertainty in the coefficients and in the baseline curve. Durations count in days.
    """

    def __init__(self, family: Family, run: Run, study: Study) -> None:
        super().__init__(family, run, study)
        self._study = study
        self._design = study.design
        self._lifetimes, self.causes = study.lifetimes
        self._cox = study.arguments.cox
        self._x = study.arguments.x
        shape = (run.overflow.size, len(self.causes), self._x.shape[1])
        self._draws = self.samples.get("standardized", np.zeros(0)).reshape(shape).astype(float)

    @property
    def _last_time(self) -> float:
        return self._lifetimes.times.max()

    @property
    def _grid(self) -> np.ndarray:
        return np.linspace(0, self._last_time, CURVE_POINTS)

    @property
    def _is_exact(self) -> bool:
        """Whether the curves' posterior is known with no chain."""
        return not self._draws.size and "frailty" not in self.samples

    def _trends(self, cause: int, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How each covariate's effect goes with time, as a correlation, and its standard error."""
        return self._cox.risk_sets[cause].trends(self._x, risks, self._lifetimes.times)

    def _estimate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        times, causes, entry = self._lifetimes.take(rows)
        return kaplan_meier(times, causes >= 0, entry)

    def resume(self, budget: int | None = None, time_limit: float | None = None) -> Any:
        """As :meth:`Fit.resume`.

        With no covariate and no frailty the draws are exact, and there are twice as many.
        """
        if not self._is_exact:
            return super().resume(budget, time_limit)
        num_chains, size = self._run.overflow.shape
        return exact_fit(
            self._family,
            self._study,
            self._run._replace(overflow=np.zeros((num_chains, 2 * size), bool)),
            size,
        )

    def describe(self) -> pd.DataFrame:
        """Medians and 95% intervals of the hazard ratios, and of typical subjects' mean time alive."""
        return self._described(None)

    def _described(self, by: Any) -> pd.DataFrame:
        rows = {f"hazard ratio of {name}": x for name, x in self._hazard_ratios().items()}
        if "frailty" in self.samples:
            rows["frailty variance"] = self.samples["frailty_variance"]
        subjects, names = self._typical(by)
        horizon = min(self._follow_up(subjects))
        lives = self.restricted_mean(subjects, horizon).T
        for name, own in zip(names, lives, strict=True):
            rows[f"mean time up to {horizon:g}, {name}"] = own
        return bands(rows)

    def _hazard_ratios(self) -> Draws:
        pairs = zip(self.coefficients.items(), self._steps(), strict=True)
        return {
            str(name) if step == 1 else f"{name}, for {readable(step)} more": np.exp(
                step * x.to_numpy()
            )
            for (name, x), step in pairs
        }

    def _follow_up(self, subjects: pd.DataFrame) -> list[float]:
        """The last time that the data reach in each subject's stratum. Past it there is only the prior."""
        codes = self._study.codes(self._study.strata, subjects)
        return [self._reach[self._cox.strata == code].max() for code in codes]

    @property
    def _reach(self) -> np.ndarray:
        return self._lifetimes.times

    def _steps(self) -> np.ndarray:
        scales = np.tile(self._design.scale, len(self.causes))
        is_usual = (scales > USUAL_SPREADS[0]) & (scales < USUAL_SPREADS[1])
        return np.where(is_usual, 1.0, 10 ** np.round(np.log10(scales)))

    def _typical(self, by: Any = None) -> tuple[pd.DataFrame, list[str]]:
        subjects, by = self.typical_subjects(by)
        if by is None:
            return subjects, ["typical subject" if self._study.covariates else "all"]
        return subjects, [f"{by} = {level}" for level in subjects[by]]

    def _names(self) -> list[str]:
        if len(self.causes) == 1:
            return self._design.names
        return [f"{cause}: {name}" for cause in self.causes for name in self._design.names]

    @property
    def coefficients(self) -> pd.DataFrame:
        """Draws of the log hazard ratios, in the covariates' own units."""
        draws = (self._draws / self._design.scale).reshape(len(self._draws), -1)
        return pd.DataFrame(draws, columns=self._names())

    def summary(self) -> pd.DataFrame:
        """Each coefficient's mean and sd, its hazard ratio with a 95% interval, and its diagnostics.

        The ratio is for a step of ``per`` in the covariate, which is 1 unless that is far from its
        scale. With no covariates the rows are the mean survival at three times.
        """
        rows = {}
        diagnoses = as_records(self._family.checks.parameters(self))
        for (name, x), step in zip(self.coefficients.items(), self._steps(), strict=True):
            found = diagnoses[str(name)]
            ratios = np.exp(step * np.quantile(x, [0.5, 0.025, 0.975]))
            own = dict(zip(("hazard ratio", "2.5%", "97.5%"), ratios, strict=True))
            rows[name] = {"mean": found["mean"], "sd": found["sd"], **own, "per": step} | found
        if "frailty_variance" in self.samples:
            rows["frailty variance"] = diagnoses["frailty variance"]
        if not self._draws.size and "frailty" not in self.samples:
            times = np.unique(np.quantile(self._lifetimes.times, [0.25, 0.5, 0.75]))
            subjects, by = self.typical_subjects()
            curves = self.sample_survival(subjects, times)
            for (index, place), _ in np.ndenumerate(curves[0]):
                name = f"survival at {times[place]:g}" + (f", {subjects[by][index]}" if by else "")
                rows[name] = {
                    "mean": curves[:, index, place].mean(),
                    "sd": curves[:, index, place].std(),
                }
        return pd.DataFrame(rows).T

    def _timeline(self, own: np.ndarray, grid: np.ndarray) -> HazardTimeline:
        data = self._lifetimes.take(own)
        concentration = self._study.concentration
        return HazardTimeline(data, self._cox.crude_rates, concentration, grid)

    def _given(self, draw: Any, rows: np.ndarray) -> np.ndarray:
        """What a timeline needs of a draw, or of several: these fitted subjects' risks, for each cause."""
        logs = self._draws[draw] @ self._x[rows].T
        if "frailty" in self.samples:
            logs += self.samples["frailty"][
                draw[..., None, None], self._study.arguments.groups[rows]
            ]
        return np.exp(logs)

    def _strata_of(
        self, subjects: Any, t: Any
    ) -> Iterator[tuple[np.ndarray, np.ndarray, HazardTimeline]]:
        """For each stratum among the subjects: their rows, the fitted rows, and its baseline."""
        grid = np.asarray(as_column(in_days(t)), float).ravel()
        study = self._study
        require(grid >= 0, "t", grid, "times cannot be negative or missing.")
        codes = study.codes(study.strata, subjects)
        for code in np.unique(codes):
            own = np.flatnonzero(self._cox.strata == code)
            yield np.flatnonzero(codes == code), own, self._timeline(own, grid)

    def _read(self, subjects: Any) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """The covariates, each subject's fitted group or -1, and the groups as the user names them."""
        study = self._study
        x = self._design.matrix(as_new_rows(subjects, study.table[study.covariates], study.missing))
        names = list(subjects.get(study.frailty, [None] * len(x)))
        return x, places(names, study.levels(study.frailty)), names

    def _log_risks(
        self, draw: Any, x: np.ndarray, groups: np.ndarray, fresh: np.ndarray
    ) -> np.ndarray:
        """Causes by subjects. A new group's frailty is `fresh` times their standard deviation."""
        logs = self._draws[draw] @ x.T
        if "frailty" in self.samples:
            logs = logs + np.where(
                groups < 0,
                fresh * self.samples["frailty_sd"][draw[..., None, None]],
                self.samples["frailty"][draw[..., None, None], groups],
            )
        return np.clip(logs, -40, 40)

    def _mean_of(self, answer: Callable[..., np.ndarray], subjects: Any, t: Any) -> np.ndarray:
        """The mean of answer(timeline, fitted risks, new log risks) over the draws and any new frailty."""
        subjects = to_pandas(subjects)
        shape = np.shape(as_column(t))
        x, groups, _ = self._read(subjects)
        found = np.zeros((len(subjects), int(np.prod(shape))))
        has_new_groups = "frailty" in self.samples and (groups < 0).any()
        nodes, weights = (
            (NODES, NODE_WEIGHTS / NODE_WEIGHTS.sum())
            if has_new_groups
            else (np.zeros(1), np.ones(1))
        )
        for new, own, line in self._strata_of(subjects, t):
            affordable = np.clip(AVERAGING_WORK // len(line.ends), 20, AVERAGED_DRAWS)
            size = 1 if self._is_exact else affordable
            draws = np.linspace(0, len(self._draws) - 1, size).round().astype(int)
            distinct, twins = np.unique(
                np.column_stack([groups[new], x[new]]), axis=0, return_inverse=True
            )
            each = distinct.repeat(len(nodes), 0)
            given = (each[:, 1:], each[:, 0].astype(int), np.tile(nodes, len(distinct)))
            work = size * (len(line.ends) * (len(each) + 8) + len(own))
            total = sum(
                answer(line, self._given(some, own), self._log_risks(some, *given)).sum(0)
                for some in np.array_split(draws, min(1 + work // WORK_AT_A_TIME, size))
            )
            found[new] = (weights @ np.reshape(total, (len(distinct), len(nodes), -1)) / size)[
                twins.ravel()
            ]
        return found.reshape(len(found), *shape)

    def _draws_of(
        self,
        answer: Callable[..., np.ndarray],
        subjects: Any,
        t: Any,
        size: int,
        seed: int,
        apart: bool = False,
    ) -> np.ndarray:
        """Draws of answer(random, timeline, fitted risks, new risks), by subjects by the shape of `t`.

        New subjects share a frailty if their group has the same name, unless they are `apart`.
        """
        subjects = to_pandas(subjects)
        shape = np.shape(as_column(t))
        size = count("num_draws", size)
        x, groups, names = self._read(subjects)
        seed = seed % 2**63
        found = np.zeros((size, len(x), int(np.prod(shape))))
        fresh = np.zeros((len(x), size))
        for row in np.flatnonzero(groups < 0) if "frailty" in self.samples else ():
            fresh[row] = np.random.default_rng(
                [seed, 2, int(row) if apart else zlib.crc32(repr(names[row]).encode())]
            ).normal(size=size)
        for new, own, line in self._strata_of(subjects, t):
            for place, draw in enumerate(
                np.linspace(0, len(self._draws) - 1, size).round().astype(int)
            ):
                risks = self._given(draw, own)
                logs = self._log_risks(draw, x[new], groups[new], fresh[new, place])
                # The subjects come a few at a time, and share the draw's baseline through its seed.
                for some in line.batches(len(new)):
                    random = np.random.default_rng([seed, place, int(own[0])])
                    found[place, new[some]] = answer(random, line, risks, np.exp(logs[:, some]))
        return found.reshape(size, len(x), *shape)

    def mean_survival(self, subjects: pd.DataFrame, t: Numeric) -> np.ndarray:
        """The posterior mean probability of no event of any cause: subjects by times."""
        return self._mean_of(HazardTimeline.mean_survival, subjects, t)

    def sample_survival(
        self, subjects: pd.DataFrame, t: Numeric, num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """Curves, as draws by subjects by times. :func:`credible_band` turns them into bands."""

        def answer(rng: Any, line: HazardTimeline, *risks: np.ndarray) -> np.ndarray:
            return line.survival(line.draw_drops(rng, *risks))

        return self._draws_of(answer, subjects, t, num_draws, seed)

    def restricted_mean(
        self, subjects: pd.DataFrame, horizon: Numeric, num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """The mean time with no event up to `horizon`, as draws by subjects.

        The subjects share each draw's baseline, so the difference of two columns is a posterior too.
        """

        def answer(rng: Any, line: HazardTimeline, *risks: np.ndarray) -> np.ndarray:
            return line.area(rng, line.draw_drops(rng, *risks))

        return self._draws_of(answer, subjects, horizon, num_draws, seed)

    def life_quantile(
        self, subjects: pd.DataFrame, share: float, num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """The time by which this `share` have had an event, as draws by subjects.

        It is inf in a draw whose curve has not fallen that far by the last observed time.
        """
        level = -np.log1p(-parameter("share", share, high=1.0))

        def answer(rng: Any, line: HazardTimeline, *risks: np.ndarray) -> np.ndarray:
            drops = line.draw_drops(rng, *risks)
            found = line.lifetimes(drops, np.full(len(drops), level), np.ones(1))
            return np.where(drops.sum(1) < level, np.inf, found)[:, None]

        return self._draws_of(answer, subjects, self._last_time, num_draws, seed)

    def _cause(self, cause: Any) -> int:
        is_only = cause is None and len(self.causes) == 1
        return 0 if is_only else self.causes.index(choice("cause", cause, self.causes))

    def incidence(self, subjects: pd.DataFrame, times: Numeric, cause: Any = None) -> np.ndarray:
        """The posterior mean probability of an event of this cause by each time: subjects by times."""
        return self._mean_of(
            functools.partial(HazardTimeline.mean_incidence, cause=self._cause(cause)),
            subjects,
            times,
        )

    def sample_incidence(
        self,
        subjects: pd.DataFrame,
        times: Numeric,
        cause: Any = None,
        num_draws: int = 500,
        *,
        seed: int = 0,
    ) -> np.ndarray:
        """Draws of the cumulative incidence, by subjects by times, for :func:`credible_band`."""
        code = self._cause(cause)

        def answer(rng: Any, line: HazardTimeline, *risks: np.ndarray) -> np.ndarray:
            return line.incidence(line.draw_drops(rng, *risks), code)

        return self._draws_of(answer, subjects, times, num_draws, seed)

    def sample_lifetime(
        self, subjects: pd.DataFrame, num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """Lifetimes, as draws by subjects. Past the last observed time they follow the prior's guess."""
        rng = np.random.default_rng([seed, 1])
        c = self._study.concentration

        def answer(_: Any, line: HazardTimeline, risks: np.ndarray, new: np.ndarray) -> np.ndarray:
            levels = rng.exponential(size=new.shape[1])
            last_rates = c * self._cox.crude_rates @ np.log1p(new / c)
            return line.lifetimes(line.mean_drops(risks, new), levels, last_rates)[:, None]

        return self._draws_of(answer, subjects, self._last_time, num_draws, seed, apart=True)

    def typical_subjects(self, by: Any = None) -> tuple[pd.DataFrame, Any]:
        """Mean numbers and commonest levels, for each level of one column, and that column's name.

        By default it is the strata, or else the first covariate with few values, or else None.
        """
        table = self._study.table
        names = self._study.covariates
        typical = {
            name: _typical_value(table[name], bool(self._design.levels[name])) for name in names
        }
        by = column_of_curves(table, names, self._study.strata, by)
        levels = {} if by is None else {by: table[by].value_counts().index[:MAX_CURVES]}
        return pd.DataFrame(typical | levels, index=range(len(levels.get(by, "1")))), by

    def plot(self, ax: Any = None, *, by: Any = None) -> Any:
        """The curves of :meth:`typical_subjects` with bands: survival, or each cause's incidence.

        Kaplan–Meier estimates lie beside the survival curves. Without `ax`, the numbers at risk and a
        forest plot of the hazard ratios follow.
        """
        return self._family.display.plot(self, ax, by=by)


def exact_fit(family: Family[SurvivalFit], study: Study, blank: Run, seed: int) -> SurvivalFit:
    """With no covariate and no frailty the curves' posterior is known, so it fills a run with no chain."""
    fit = family.fit(blank, study)
    curves = fit.sample_survival(
        fit.typical_subjects()[0], fit._grid, blank.overflow.size, seed=seed
    )
    draws = {"survival": curves.reshape(*blank.overflow.shape, *curves.shape[1:])}
    return with_warnings(family.fit(blank._replace(draws=draws), study))
