"""The default model of lifetimes, and the call that fits it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import HalfNormal, Normal

from numpyro_levy._arrays import HIGHEST
from numpyro_levy._checks import parameter
from numpyro_levy.fits.frames import to_pandas
from numpyro_levy.fits.survival.design import Design, column_of
from numpyro_levy.fits.survival.result import PRIOR_SD, Study, SurvivalFit
from numpyro_levy.infer.diagnostics import disagreement
from numpyro_levy.infer.programs import Recipe, latent_sites
from numpyro_levy.infer.runner import Effort, Run, run_chains
from numpyro_levy.survival.partial_likelihood import RiskSets

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["SurvivalFit", "fit_survival"]

# With no covariates, the stored draws are the curves at this many times.
CURVE_POINTS = 200


def _model(
    risk_sets: list[RiskSets], x: Array, mixing: Array, groups: Array | None, num_groups: int
) -> None:
    # The sampler moves along axes that are about uncorrelated. The prior is on the coefficients.
    free = Normal(0.0, 0.2).expand([len(risk_sets), x.shape[1]]).to_event(2).mask(False)
    standard = jnp.matmul(numpyro.sample("decorrelated", free), mixing, precision=HIGHEST)
    numpyro.factor("prior", Normal(0.0, PRIOR_SD).log_prob(standard).sum())
    log_risks = jnp.matmul(standard, x.T, precision=HIGHEST)
    if groups is not None:
        spread = numpyro.sample("frailty_sd", HalfNormal(1.0))
        log_risks += (
            spread
            * numpyro.sample("standard_frailty", Normal().expand([num_groups]).to_event())[groups]
        )
    each = (sets.log_likelihood(logs) for sets, logs in zip(risk_sets, log_risks, strict=True))
    numpyro.factor("lifetimes", sum(each))


def _decorrelating(x: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """M such that x Mᵀ has about unit covariance within the strata."""
    means = np.zeros((strata.max() + 1, x.shape[1]))
    np.add.at(means, strata, x / np.bincount(strata)[strata, None])
    within = x - means[strata]
    return np.linalg.inv(np.linalg.cholesky((within.T @ within + np.eye(x.shape[1])) / len(x)))


def _sample(study: Study, effort: Effort, seed: int, progress_bar: bool | None) -> Run:
    (data, causes), table = study.lifetimes(), study.table
    design, strata = Design.of(table[study.covariates]), study.codes(study.strata, table)
    x, groups = design.matrix(table), study.codes(study.frailty, table)
    mixing = _decorrelating(x, strata)
    sets = [
        RiskSets.of(data.times, data.causes == k, data.entry, strata) for k in range(len(causes))
    ]
    settings = (("num_groups", len(study.levels(study.frailty))),)
    arguments = (sets, x, mixing, None if study.frailty is None else groups)
    recipe = Recipe(_model, settings, keep=latent_sites)
    run = run_chains(recipe, arguments, effort, seed, _disagreement, progress_bar)
    standard, draws = run.draws["decorrelated"] @ mixing, {}
    if x.shape[1]:
        draws["standardized"] = standard.reshape(*run.overflow.shape, -1)
        draws["coefficients"] = (standard / design.scale).reshape(*run.overflow.shape, -1)
    if study.frailty is not None:
        draws["frailty_variance"] = run.draws["frailty_sd"] ** 2
        draws["frailty"] = run.draws["frailty_sd"][..., None] * run.draws["standard_frailty"]
    return run._replace(draws=draws)


def _disagreement(draws: dict[str, np.ndarray]) -> str | None:
    free = draws["decorrelated"].reshape(*draws["decorrelated"].shape[:2], -1)
    return disagreement(draws | {f"coefficient {j}": free[..., j] for j in range(free.shape[2])})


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
    censored: Any = None,
    frailty: Any = None,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> SurvivalFit:
    """Fit the hazard h(t) · exp(x_i · coefficients + frailty) to the named columns of a DataFrame.

    Text and categorical covariates become indicators of all levels but the first, and all are
    centred. The coefficients' likelihood is Cox's, with Efron's rule for ties, so strata may be as
    small as pairs. Given them, each level of `strata` has its own baseline h. That has a gamma process
    prior around the data's crude rate, which counts like `concentration` subjects. There are 2
    chains. Reference: Kalbfleisch (1978), Non-parametric Bayesian analysis of survival time data.

    :param censored: the value of `event` that marks a censored time. Every other value is a cause,
        with a baseline and coefficients of its own. Events that are 0 and 1 do not need it.
    :param frailty: a column of groups, whose members share a normal term in their log hazard.

    >>> fit = nl.fit_survival(nl.datasets.gehan(), "weeks", "relapsed", ["treatment"])
    >>> round(float(fit.summary().loc["treatment[control]", "mean"]), 0)
    2.0
    """
    table = to_pandas(table)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    names = [x for x in (time, event, *covariates, strata, entry, frailty) if x is not None]
    for name in names:
        column_of(table, name)
    own, concentration = (
        table[list(dict.fromkeys(names))].copy(),
        parameter("concentration", concentration),
    )
    study = Study(own, time, event, covariates, strata, entry, frailty, censored, concentration)
    data = study.lifetimes()[0]
    parameter("total time at risk", np.sum(data.times - data.entry))
    effort = Effort(2, 300, 500).overruled(num_samples=num_samples, budget=budget)
    if covariates or frailty is not None:
        return SurvivalFit(_sample(study, effort, seed, progress_bar), study)
    # The posterior of the curves is known, so its draws need no chain.
    calm = np.zeros((1, 2 * effort.num_samples), bool)
    fit, grid = SurvivalFit(Run({}, calm), study), np.linspace(0, data.times.max(), CURVE_POINTS)
    curves = fit.sample_survival(fit.typical_subjects()[0], grid, calm.size, seed=seed)
    return SurvivalFit(Run({"survival": curves[None]}, calm), study)
