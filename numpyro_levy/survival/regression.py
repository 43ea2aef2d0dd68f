"""Proportional hazards for a table, in one call."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Exponential, Normal
from numpyro.infer import MCMC, NUTS, init_to_feasible

from numpyro_levy._arrays import HIGHEST, Numeric
from numpyro_levy._checks import count, finite_data, parameter
from numpyro_levy.survival.priors import GammaProcessSurvival
from numpyro_levy.survival.risk_table import aligned_columns

if TYPE_CHECKING:
    import pandas as pd

# The prior sd of a log hazard ratio, for each sd of a number and for each level of a factor.
PRIOR_SD = 3.0
MAX_LEVELS = 50


class Design(NamedTuple):
    """Covariates as centred and scaled columns. A factor's first level is its reference."""

    levels: dict[Any, tuple]
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, table: "pd.DataFrame") -> "Design":
        import pandas as pd

        levels: dict[Any, tuple] = {}
        for name, column in table.items():
            is_factor = column.dtype.kind not in "biuf"
            levels[name] = (
                tuple(pd.Categorical(column).remove_unused_categories().categories)
                if is_factor
                else ()
            )
            if column.nunique() < 2 or len(levels[name]) > MAX_LEVELS:
                raise ValueError(
                    f'The covariate "{name}" has {column.nunique()} distinct value(s). A covariate '
                    f"needs 2, and a factor can have up to {MAX_LEVELS}. Leave it out, or convert it."
                )
        names = [
            f"{n}[{x}]" if own else str(n) for n, own in levels.items() for x in own[1:] or [None]
        ]
        raw = cls(levels, names, np.zeros(len(names)), np.ones(len(names))).matrix(table)
        is_indicator = ((raw == 0) | (raw == 1)).all(0)
        return cls(levels, names, raw.mean(0), np.where(is_indicator, 1.0, raw.std(0)))

    def matrix(self, table: "pd.DataFrame") -> np.ndarray:
        columns = [np.zeros((len(table), 0))]
        for name, levels in self.levels.items():
            column = _column(table, name)
            if not levels:
                columns.append(finite_data(str(name), column, may_be_empty=True)[:, None])
            else:
                columns.append(_codes(column, levels)[:, None] == np.arange(1, len(levels)))
        return (np.hstack(columns) - self.centre) / self.scale


def _column(table: "pd.DataFrame", name: Any) -> "pd.Series":
    if name not in table.columns:
        raise ValueError(f"There is no column {name!r}. The columns are {list(table.columns)}.")
    return table[name]


def _codes(column: "pd.Series", levels: tuple) -> np.ndarray:
    codes = column.astype(object).map({level: code for code, level in enumerate(levels)})
    if codes.isna().any():
        row = int(codes.isna().argmax())
        raise ValueError(
            f'Column "{column.name}" has {column.iloc[row]!r} in row {column.index[row]}: give one '
            f"of {list(levels)}."
        )
    return codes.to_numpy(int)


def _model(
    process: Any, data: dict[str, Any], x: np.ndarray, scale: np.ndarray, strata: Any
) -> None:
    with numpyro.plate("covariate", x.shape[1]):
        standard = numpyro.sample("standardized", Normal(0.0, PRIOR_SD))
        numpyro.deterministic("coefficients", standard / scale)
    log_risk = jnp.matmul(x, standard, precision=HIGHEST)
    process.observe("lifetimes", **data, log_relative_risk=log_risk, strata=strata)


class SurvivalFit:
    """The result of :func:`fit_survival`. ``mcmc`` is the run, for ArviZ, or None with no covariates.

    New subjects are the rows of a DataFrame, with the covariates and the stratum. Every answer
    covers the uncertainty in the coefficients and in the baseline curve.
    """

    def __init__(
        self,
        process: Any,
        data: dict,
        table: "pd.DataFrame",
        design: Design,
        strata: Any,
        mcmc: MCMC | None,
    ) -> None:
        self._process, self._data, self._design, self._strata, self.mcmc = (
            process,
            data,
            design,
            strata,
            mcmc,
        )
        self._x = design.matrix(table)
        self._levels = () if strata is None else tuple(table[strata].dropna().unique())
        self._codes = self._stratum_codes(table)
        self._draws = (
            np.zeros((1, 0)) if mcmc is None else np.asarray(mcmc.get_samples()["standardized"])
        )

    def _stratum_codes(self, table: "pd.DataFrame") -> np.ndarray:
        if self._strata is None:
            return np.zeros(len(table), int)
        return _codes(_column(table, self._strata), self._levels)

    @property
    def coefficients(self) -> "pd.DataFrame":
        """Draws of the log hazard ratios, in the covariates' own units."""
        import pandas as pd

        return pd.DataFrame(self._draws / self._design.scale, columns=self._design.names)

    def summary(self) -> "pd.DataFrame":
        """Each coefficient's mean and sd, and its hazard ratio with a 95% interval."""
        draws = self.coefficients
        ratios = np.exp(draws.quantile([0.5, 0.025, 0.975])).set_axis(
            ["hazard ratio", "2.5%", "97.5%"]
        )
        return draws.mean().to_frame("mean").assign(sd=draws.std()).join(ratios.T)

    def _over_draws(
        self, answer: Any, subjects: "pd.DataFrame", num_draws: int, seed: int
    ) -> np.ndarray:
        """answer(key, the posterior at one draw, the subjects' log risks), as draws by subjects by …."""
        rows = (
            np.linspace(0, len(self._draws) - 1, count("num_draws", num_draws)).round().astype(int)
        )
        x, codes, found = self._design.matrix(subjects), self._stratum_codes(subjects), []
        for code in np.unique(codes) if len(codes) else [0]:
            own = self._codes == code
            data = {name: column[own] for name, column in self._data.items()}

            def at_draw(
                inputs: tuple[Array, Array], data: dict = data, own: Any = own, code: int = code
            ) -> Array:
                key, draw = inputs
                fitted, new = (
                    jnp.matmul(part, draw, precision=HIGHEST)
                    for part in (self._x[own], x[codes == code])
                )
                return answer(key, self._process.condition(**data, log_relative_risk=fitted), new)

            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), code), len(rows))
            found.append(np.asarray(jax.lax.map(at_draw, (keys, self._draws[rows]))))
        return np.concatenate(found, axis=1)[:, np.argsort(np.argsort(codes, kind="stable"))]

    def mean_survival(self, subjects: "pd.DataFrame", t: Numeric) -> np.ndarray:
        """The posterior mean of each subject's curve: subjects by times."""

        def answer(_: Array, posterior: Any, log_risk: Array) -> Array:
            return posterior.mean_survival(t, log_relative_risk=log_risk)

        return self._over_draws(answer, subjects, min(len(self._draws), 200), 0).mean(0)

    def sample_survival(
        self, subjects: "pd.DataFrame", t: Numeric, num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """Curves, as draws by subjects by times. :func:`credible_band` turns them into bands."""

        def answer(key: Array, posterior: Any, log_risk: Array) -> Array:
            return posterior.sample_survival(key, t, log_relative_risk=log_risk)

        return self._over_draws(answer, subjects, num_draws, seed)

    def sample_lifetime(
        self, subjects: "pd.DataFrame", num_draws: int = 500, *, seed: int = 0
    ) -> np.ndarray:
        """Lifetimes, as draws by subjects. Past the last observed time they follow the prior's guess."""

        def answer(key: Array, posterior: Any, log_risk: Array) -> Array:
            return posterior.sample_lifetime(key, log_relative_risk=log_risk)

        return self._over_draws(answer, subjects, num_draws, seed)


def fit_survival(
    table: "pd.DataFrame",
    time: Any,
    event: Any = None,
    covariates: Sequence[Any] = (),
    *,
    strata: Any = None,
    entry: Any = None,
    concentration: float = 0.1,
    num_samples: int = 500,
    seed: int = 0,
) -> SurvivalFit:
    """Fit S_i(t) = S(t)^exp(x_i · coefficients) to the named columns of a DataFrame.

    Text and categorical covariates become indicators of all levels but the first, and all are
    centred. Each level of `strata` has its own baseline S. That has a :class:`GammaProcessSurvival`
    prior around the exponential law with the data's crude rate, which counts like `concentration`
    subjects. Both are fixed, since learning them biases the coefficients. NUTS runs 2 chains.
    Reference: Kalbfleisch (1978), Non-parametric Bayesian analysis of survival time data.

    >>> fit = nl.fit_survival(nl.datasets.gehan(), "weeks", "relapsed", ["treatment"])
    >>> round(float(fit.summary().loc["treatment[control]", "mean"]), 0)
    2.0
    """
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    named = {"times": time, "events": event, "entry": entry}
    data = aligned_columns(
        **{key: _column(table, name) for key, name in named.items() if name is not None}
    )
    for name in covariates:
        _column(table, name)
    exposure = np.sum(data["times"]) - np.sum(data.get("entry", 0.0))
    rate = max(np.sum(data.get("events", len(table))), 1) / parameter(
        "total time at risk", exposure
    )
    process = GammaProcessSurvival(Exponential(float(rate)), concentration)
    process.condition(**data)  # This checks the data before the run.
    design, mcmc = Design.of(table[covariates]), None
    codes = (
        None
        if strata is None
        else _codes(_column(table, strata), tuple(table[strata].dropna().unique()))
    )
    if covariates:
        model = functools.partial(_model, process, data, design.matrix(table), design.scale, codes)
        kernel = NUTS(model, dense_mass=True, init_strategy=init_to_feasible)
        sizes = {
            "num_warmup": 300,
            "num_samples": count("num_samples", num_samples),
            "num_chains": 2,
        }
        mcmc = MCMC(kernel, chain_method="vectorized", progress_bar=False, **sizes)
        mcmc.run(jax.random.key(seed))
    return SurvivalFit(process, data, table, design, strata, mcmc)
