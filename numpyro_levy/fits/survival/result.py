"""What `fit_survival` returns."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Exponential, Normal

from numpyro_levy import plot
from numpyro_levy._arrays import HIGHEST, Numeric, as_column
from numpyro_levy._checks import choice, count, require
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.frames import literal, to_pandas
from numpyro_levy.fits.replay import as_mcmc
from numpyro_levy.fits.survival.curves import Lifetimes, Timeline
from numpyro_levy.fits.survival.design import Design, column_of, in_days, level_codes, read_causes
from numpyro_levy.infer.diagnostics import Draws, diagnose
from numpyro_levy.infer.runner import Run
from numpyro_levy.survival.lifetimes import kaplan_meier
from numpyro_levy.survival.priors import GammaProcessSurvival
from numpyro_levy.survival.risk_table import RiskTable, aligned_columns

if TYPE_CHECKING:
    import pandas as pd

# The prior sd of a log hazard ratio, for each sd of a number and for each level of a factor.
PRIOR_SD = 3.0
# More curves than this cannot be told apart.
MAX_CURVES = 6
# A mean is taken over this many draws, or over fewer if subjects times pieces times draws pass the work.
AVERAGED_DRAWS, AVERAGING_WORK = 200, 2 * 10**8
# A hazard ratio is given for a larger or smaller step than 1 if its covariate's sd lies outside these.
USUAL_SPREADS = (0.003, 300.0)


class Study(NamedTuple):
    """The table and the names of its columns: all that a fit's file needs besides the draws."""

    table: "pd.DataFrame"
    time: Any
    event: Any
    covariates: list[Any]
    strata: Any
    entry: Any
    frailty: Any
    censored: Any
    concentration: float

    def lifetimes(self) -> tuple[Lifetimes, tuple]:
        """The checked data, and the causes' own values."""
        table, causes = self.table, (1,)
        codes = np.zeros(len(table), int)
        if self.event is not None:
            codes, causes = read_causes(column_of(table, self.event), self.censored)
        named = {"times": self.time, "entry": self.entry}
        data = aligned_columns(
            **{key: in_days(column_of(table, x)) for key, x in named.items() if x is not None}
        )
        RiskTable.of(**data, events=codes >= 0)  # This checks the data.
        entry = np.asarray(data.get("entry", np.zeros(len(table))), float)
        return Lifetimes(np.asarray(data["times"], float), codes, entry), causes

    def levels(self, name: Any) -> tuple:
        return () if name is None else tuple(column_of(self.table, name).dropna().unique())

    def codes(self, name: Any, table: "pd.DataFrame") -> np.ndarray:
        if name is None:
            return np.zeros(len(table), int)
        return level_codes(column_of(table, name), self.levels(name))


class SurvivalFit(Fit):
    """The result of :func:`fit_survival`. ``causes`` lists the values that mark an event.

    New subjects are the rows of a DataFrame, with the covariates and the stratum. One whose frailty
    column is absent or unknown gets a frailty from the population. Every answer covers the
    uncertainty in the coefficients and in the baseline curve. Durations count in days.
    """

    _kind = "survival"

    def __init__(self, run: Run, study: Study) -> None:
        super().__init__(run)
        self._study, (self._data, self.causes) = study, study.lifetimes()
        self._design = Design.of(study.table[study.covariates])
        self._x, self._strata = (
            self._design.matrix(study.table),
            study.codes(study.strata, study.table),
        )
        events = np.bincount(self._data.causes + 1, minlength=len(self.causes) + 1)[1:]
        self._rates = np.maximum(events, 1) / np.sum(self._data.times - self._data.entry)
        size, shape = run.overflow.size, (len(self.causes), self._x.shape[1])
        self._draws = self.samples.get("standardized", np.zeros((size, 0))).reshape(size, *shape)

    def _contents(self) -> dict[str, Any]:
        return self._study._asdict()

    @classmethod
    def _restore(cls, run: Run, contents: dict[str, Any]) -> "SurvivalFit":
        return cls(run, Study(**contents))

    def _observed(self) -> Draws:
        return {"lifetimes": self._data.times}

    def _log_likelihood(self) -> Draws:
        """Given each draw's coefficients, with the baseline at Breslow's estimate."""
        found = np.zeros((len(self._draws), len(self._x)))
        for code in np.unique(self._strata):
            own = np.flatnonzero(self._strata == code)
            data = self._data.take(own)
            line = Timeline(data, self._rates, self._study.concentration, np.zeros(0))
            ends, starts = (
                np.searchsorted(line.ends, x, "right") for x in (data.times, data.entry)
            )
            failing = line.order[line.first[line.is_jump]]
            for draw in range(len(found)):
                risks = self._risks(draw, own)
                jumps = line.is_jump / line.rates(risks)[1]
                for cause, risk in enumerate(risks):
                    totals = np.r_[0.0, np.cumsum(jumps * (line.causes == cause))]
                    found[draw, own] -= risk * (totals[ends] - totals[starts] * (data.entry > 0))
                own_risks = risks[data.causes[failing], failing]
                found[draw, own[failing]] += np.log(own_risks * jumps[line.is_jump])
        return {"lifetimes": found}

    def _arviz_groups(self) -> dict[str, Any]:
        groups = super()._arviz_groups()
        if "survival" in self.samples:
            named = groups["posterior"].rename(survival_dim_0="curve", survival_dim_1="time")
            times = np.linspace(0, self._data.times.max(), named.sizes["time"])
            groups["posterior"] = named.assign_coords(time=times)
        return groups

    @functools.cached_property
    def mcmc(self) -> Any:
        """The draws as a NumPyro run, for ArviZ, or None with no covariates."""
        if not self._x.shape[1]:
            return None
        return as_mcmc(self._model, self._run.draws)

    def _model(self) -> None:
        """The same regression with a proper prior on the baseline, which has a pointwise likelihood."""
        with numpyro.plate("covariate", self._draws[0].size):
            standard = numpyro.sample("standardized", Normal(0.0, PRIOR_SD))
        log_risks = jnp.matmul(standard.reshape(len(self.causes), -1), self._x.T, precision=HIGHEST)
        if "frailty" in self.samples:
            shape = self.samples["frailty"].shape[1:]
            log_risks += numpyro.sample("frailty", Normal().expand(shape).to_event(1))[
                self._frailty_codes
            ]
        (times, causes, entry), concentration = self._data, self._study.concentration
        for code, name in enumerate(self.causes):
            process = GammaProcessSurvival(Exponential(float(self._rates[code])), concentration)
            site = "lifetimes" if len(self.causes) == 1 else f"lifetimes_{name}"
            process.observe(
                site, times, causes == code, entry, log_risks[code], strata=self._strata
            )

    @functools.cached_property
    def _frailty_codes(self) -> np.ndarray:
        return self._study.codes(self._study.frailty, self._study.table)

    def _names(self) -> list[str]:
        if len(self.causes) == 1:
            return self._design.names
        return [f"{cause}: {name}" for cause in self.causes for name in self._design.names]

    @property
    def coefficients(self) -> "pd.DataFrame":
        """Draws of the log hazard ratios, in the covariates' own units."""
        import pandas as pd

        draws = (self._draws / self._design.scale).reshape(len(self._draws), -1)
        return pd.DataFrame(draws, columns=self._names())

    def summary(self) -> "pd.DataFrame":
        """Each coefficient's mean and sd, its hazard ratio with a 95% interval, and its diagnostics.

        The ratio is for a step of ``per`` in the covariate, which is 1 unless that is far from its
        scale. With no covariates the rows are the mean survival at three times.
        """
        import pandas as pd

        draws, scales = self.coefficients, np.tile(self._design.scale, len(self.causes))
        is_usual = (scales > USUAL_SPREADS[0]) & (scales < USUAL_SPREADS[1])
        steps, rows = np.where(is_usual, 1.0, 10 ** np.round(np.log10(scales))), {}
        for (name, x), step in zip(draws.items(), steps, strict=True):
            found = diagnose(x.to_numpy().reshape(self._run.overflow.shape))
            ratios = np.exp(step * np.quantile(x, [0.5, 0.025, 0.975]))
            own = dict(zip(("hazard ratio", "2.5%", "97.5%"), ratios, strict=True))
            rows[name] = {"mean": found["mean"], "sd": found["sd"], **own, "per": step} | found
        if "frailty_variance" in self.samples:
            rows["frailty variance"] = diagnose(self._run.draws["frailty_variance"])
        if not rows:
            times = np.unique(np.quantile(self._data.times, [0.25, 0.5, 0.75]))
            subjects, by = self.typical_subjects()
            curves = self.sample_survival(subjects, times)
            for (index, place), _ in np.ndenumerate(curves[0]):
                name = f"survival at {times[place]:g}" + (f", {subjects[by][index]}" if by else "")
                rows[name] = {
                    "mean": curves[:, index, place].mean(),
                    "sd": curves[:, index, place].std(),
                }
        return pd.DataFrame(rows).T

    def _risks(self, draw: int, rows: np.ndarray) -> np.ndarray:
        """Of fitted subjects: causes by subjects."""
        logs = self._draws[draw] @ self._x[rows].T
        if "frailty" in self.samples:
            logs += self.samples["frailty"][draw, self._frailty_codes[rows]]
        return np.exp(logs)

    def _over_draws(
        self, answer: Callable[..., np.ndarray], subjects: Any, t: Any, size: int | None, seed: int
    ) -> np.ndarray:
        """answer(rng, timeline, fitted risks, new risks), as draws by subjects by the shape of `t`.

        With no `size` it is the mean over the draws.
        """
        subjects, study, rng = to_pandas(subjects), self._study, np.random.default_rng(seed)
        grid = np.asarray(as_column(in_days(t)), float)
        require(grid >= 0, "t", grid, "times cannot be negative or missing.")
        x, codes = self._design.matrix(subjects), study.codes(study.strata, subjects)
        known = {level: code for code, level in enumerate(study.levels(study.frailty))}
        groups = np.array(
            [known.get(x, -1) for x in subjects.get(study.frailty, [None] * len(x))], int
        )
        found = np.zeros((1 if size is None else count("num_draws", size), len(x), grid.size))
        for code in np.unique(codes):
            own, new = np.flatnonzero(self._strata == code), np.flatnonzero(codes == code)
            line = Timeline(self._data.take(own), self._rates, study.concentration, grid.ravel())
            affordable = np.clip(
                AVERAGING_WORK // (len(new) * len(line.ends) + 1), 10, AVERAGED_DRAWS
            )
            is_fixed = not (x.shape[1] or known)
            draws = np.linspace(0, len(self._draws) - 1, size or (1 if is_fixed else affordable))
            for place, draw in enumerate(draws.round().astype(int)):
                logs, risks = self._draws[draw] @ x[new].T, self._risks(draw, own)
                if known:
                    fresh = rng.normal(0, self.samples["frailty_variance"][draw] ** 0.5, len(new))
                    logs += np.where(
                        groups[new] < 0, fresh, self.samples["frailty"][draw, groups[new]]
                    )
                # The subjects come a few at a time, and share the draw's baseline through its seed.
                own_seed = rng.integers(2**63)
                for some in np.array_split(
                    np.arange(len(new)), 1 + len(new) * len(line.ends) // 2**21
                ):
                    result = answer(
                        np.random.default_rng(own_seed), line, risks, np.exp(logs[:, some])
                    )
                    found[place if size else 0, new[some]] += result / (1 if size else len(draws))
        return found.reshape(len(found), len(x), *grid.shape)

    def mean_survival(self, subjects: "pd.DataFrame", t: Numeric) -> np.ndarray:
        """The posterior mean chance of no event of any cause: subjects by times."""

        def answer(_: Any, line: Timeline, *risks: np.ndarray) -> np.ndarray:
            return line.survival(line.mean_drops(*risks))

        return self._over_draws(answer, subjects, t, None, 0)[0]

    def sample_survival(
        self, subjects: "pd.DataFrame", t: Numeric, num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """Curves, as draws by subjects by times. :func:`credible_band` turns them into bands."""

        def answer(rng: Any, line: Timeline, *risks: np.ndarray) -> np.ndarray:
            return line.survival(line.draw_drops(rng, *risks))

        return self._over_draws(answer, subjects, t, num_draws, seed)

    def _cause(self, cause: Any) -> int:
        is_only = cause is None and len(self.causes) == 1
        return 0 if is_only else self.causes.index(choice("cause", cause, self.causes))

    def incidence(self, subjects: "pd.DataFrame", times: Numeric, cause: Any = None) -> np.ndarray:
        """The posterior mean chance of an event of this cause by each time: subjects by times."""
        code = self._cause(cause)

        def answer(_: Any, line: Timeline, *risks: np.ndarray) -> np.ndarray:
            return line.incidence(line.mean_drops(*risks), code)

        return self._over_draws(answer, subjects, times, None, 0)[0]

    def sample_incidence(
        self,
        subjects: "pd.DataFrame",
        times: Numeric,
        cause: Any = None,
        num_draws: int = 500,
        *,
        seed: int = 0,
    ) -> np.ndarray:
        """Draws of the cumulative incidence, by subjects by times, for :func:`credible_band`."""
        code = self._cause(cause)

        def answer(rng: Any, line: Timeline, *risks: np.ndarray) -> np.ndarray:
            return line.incidence(line.draw_drops(rng, *risks), code)

        return self._over_draws(answer, subjects, times, num_draws, seed)

    def sample_lifetime(
        self, subjects: "pd.DataFrame", num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """Lifetimes, as draws by subjects. Past the last observed time they follow the prior's guess."""
        rng, c = np.random.default_rng([seed, 1]), self._study.concentration

        def answer(_: Any, line: Timeline, risks: np.ndarray, new: np.ndarray) -> np.ndarray:
            levels, last_rates = (
                rng.exponential(size=new.shape[1]),
                c * self._rates @ np.log1p(new / c),
            )
            return line.lifetimes(line.mean_drops(risks, new), levels, last_rates)[:, None]

        return self._over_draws(answer, subjects, self._data.times.max(), num_draws, seed)

    def typical_subjects(self) -> tuple["pd.DataFrame", Any]:
        """Mean numbers and commonest levels, for each level of one column, and that column's name.

        It is the strata, or else the first covariate with few values, or else None.
        """
        import pandas as pd

        table, names, strata = self._study.table, self._study.covariates, self._study.strata
        typical = {
            name: table[name].mode()[0]
            if self._design.levels[name]
            else (
                table[name] if table[name].dtype.kind in "mM" else pd.to_numeric(table[name])
            ).mean()
            for name in names
        }
        few = [name for name in names if table[name].nunique() <= MAX_CURVES]
        by = next(iter(few), None) if strata is None else strata
        levels = {} if by is None else {by: table[by].value_counts().index[:MAX_CURVES]}
        return pd.DataFrame(typical | levels, index=range(len(levels.get(by, "1")))), by

    def plot(self, ax: Any = None) -> Any:
        """The curves of :meth:`typical_subjects` with bands: survival, or each cause's incidence."""
        (subjects, by), grid = self.typical_subjects(), np.linspace(0, self._data.times.max(), 200)
        names = [f"{by} = {level}" for level in subjects[by]] if by is not None else ["all"]
        names = ["typical subject"] if by is None and self._study.covariates else names
        if len(self.causes) > 1:
            for cause in self.causes:
                curves = self.sample_incidence(subjects, grid, cause)
                for name, own in zip(names, curves.swapaxes(0, 1), strict=True):
                    ax = plot.band(grid, own, label=literal(f"{cause}, {name}"), ax=ax)
            ax.set_ylabel("cumulative incidence")
        else:
            for index, own in enumerate(self.sample_survival(subjects, grid).swapaxes(0, 1)):
                table = self._study.table
                is_own = (
                    np.ones(len(table), bool) if by is None else table[by] == subjects[by][index]
                )
                times, causes, entry = self._data.take(np.asarray(is_own))
                # Kaplan-Meier ignores covariates, so it is shown only where it estimates the same curve.
                is_alike = not set(self._study.covariates) - {by}
                estimate = kaplan_meier(times, causes >= 0, entry) if is_alike else None
                ax = plot.survival(grid, own, estimate, label=literal(names[index]), ax=ax)
        ax.set_xlabel(literal(self._study.time))
        return ax
