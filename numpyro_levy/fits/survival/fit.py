"""Proportional hazards for a table, in one call."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._checks import parameter
from numpyro_levy._messages import notes_taken, taking_notes
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.family import Family, fields_of
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.survival.checks import CHECKS, INSPECTED_CHECKS
from numpyro_levy.fits.survival.data import Study, by_subject
from numpyro_levy.fits.survival.display import DISPLAY
from numpyro_levy.fits.survival.export import EXPORT, INSPECTED_EXPORT
from numpyro_levy.fits.survival.inspected import InspectedFit, InspectedStudy, with_an_end
from numpyro_levy.fits.survival.model import hazard_model, inspection_model
from numpyro_levy.fits.survival.result import SurvivalFit, exact_fit
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Run, Settings
from numpyro_levy.preprocess.design import column_of, columns_of, with_references
from numpyro_levy.preprocess.missing import codes_by_column, complete_rows, with_missing
from numpyro_levy.preprocess.roles import refuse_identifier, refuse_unclear_events
from numpyro_levy.survival.inspections import holds_intervals

EFFORT = Effort(num_chains=2, num_warmup=300, num_samples=500, budget=16)
# The weight of the baseline's prior, in subjects.
CONCENTRATION = 0.1
# From this many inspected subjects on, every cell has data, and fewer draws are enough.
MANY_SUBJECTS = 20_000
# The curvature costs a gradient for each cell of each stratum.
FEW_STRATA = 4
# Few subjects leave more cells empty, and get more sweeps between two draws.
SWEPT_SUBJECTS = 500


def job(study: Study) -> Job:
    *data, num_groups = study.arguments
    return Job(Recipe(hazard_model, (("num_groups", num_groups),)), tuple(data), EFFORT)


def inspected_job(study: InspectedStudy) -> Job:
    *data, num_groups = study.model_args
    are_many = len(study.table) >= MANY_SUBJECTS
    is_near_normal = are_many and not num_groups and len(study.levels(study.strata)) <= FEW_STRATA
    options = Options(
        checks=False, target_accept=0.8 if are_many else 0.9, is_near_normal=is_near_normal
    )
    recipe = Recipe(inspection_model, (("num_groups", num_groups),), options)

    if are_many:
        # In float32 so long a sum is too rough for any step to reach NUTS's rate of acceptance.
        effort = Effort(2, 150, 200, budget=2)
        return Job(recipe, tuple(data), effort, needs_float64=not policy.on_accelerator())
    stride = int(np.clip(SWEPT_SUBJECTS // len(study.table), 1, 4))
    return Job(recipe, tuple(data), EFFORT._replace(stride=stride))


FAMILY = Family(
    name="survival",
    function="fit_survival",
    result=SurvivalFit,
    job=job,
    call=lambda fit: (hazard_model, tuple(fit._data.arguments)),
    pack=fields_of,
    unpack=lambda contents: Study(**contents),
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


INSPECTED = dataclasses.replace(
    FAMILY,
    name="inspections",
    result=InspectedFit,
    job=inspected_job,
    call=lambda fit: (inspection_model, fit._data.model_args),
    unpack=lambda contents: InspectedStudy(**contents),
    checks=INSPECTED_CHECKS,
    export=INSPECTED_EXPORT,
)


@taking_notes()
def fit_survival(
    table: pd.DataFrame,
    time: Any,
    event: Any = None,
    covariates: Sequence[Any] = (),
    *,
    strata: Any = None,
    entry: Any = None,
    concentration: float | None = None,
    seed: int = 0,
    censored: Any = None,
    frailty: Any = None,
    weights: Any = None,
    upper: Any = None,
    missing: Any = None,
    reference: Mapping[Any, Any] | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> SurvivalFit:
    """Fit the hazard h(t) · exp(x_i · coefficients + frailty) to the named columns of a DataFrame.

    Text and categorical covariates become indicators of all levels but the first, and all are
    centred. The coefficients' likelihood is Cox's, with Efron's rule for ties, so strata may be as
    small as pairs. Given them, each level of `strata` has its own baseline h. That has a gamma process
    prior around the data's crude rate, which counts like `concentration` subjects, by default
    0.1. There are 2 chains. Reference: Kalbfleisch (1978), Non-parametric Bayesian analysis of survival
    time data.

    :param censored: the value of `event` that marks a censored time. Every other value is a cause,
        with a baseline and coefficients of its own. Events that are 0 and 1 do not need it, unless
        the column has a name such as alive or censored.
    :param reference: the level against which a factor's others are measured, as ``{"arm": "placebo"}``.
    :param missing: as in :func:`fit_mixture`. A row with a missing value is left out, and counted.
    :param frailty: a column of groups, whose members share a normal term in their log hazard.
    :param weights: a column that says how many subjects each row stands for.
    :param upper: a column by which each subject had failed, where `time` is the last time at which it
        was sound. An empty `upper` is right-censored, an empty `time` is left-censored, and equal
        ends are exact. `time` may instead hold ``pd.Interval``. The baseline is then drawn with the
        coefficients, and its prior counts like ∛n / 3 subjects in a stratum of n. With few distinct
        times it counts like n / 400 if that is less, and like at least 0.3.

    The settings are those of :func:`fit_model`.

    >>> fit = nl.fit_survival(nl.datasets.gehan(), "weeks", "relapsed", ["treatment"])
    >>> round(float(fit.summary().loc["treatment[control]", "mean"]), 0)
    2.0
    """
    settings = Settings.among(locals())
    table = to_pandas(table)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    names = [x for x in (time, upper, event, *covariates, strata, entry, frailty) if x is not None]
    is_inspected = upper is not None or holds_intervals(column_of(table, time))
    if is_inspected and event is not None:
        raise ValueError(
            f"event = {event!r}: with intervals, an empty upper end marks a censored subject, and "
            "competing risks are not supported. Leave the event out, and name any covariates=."
        )
    used = dict.fromkeys(names if weights is None else [*names, weights])
    table = columns_of(table, used)
    codes = codes_by_column(missing, table.columns)
    table = with_missing(
        table, missing, [x for x in used if x not in (event, strata, frailty, weights)]
    )
    # An empty end of an interval means censoring, and an empty weight is an error.
    exempt = (weights, time, upper) if is_inspected else (weights,)
    is_complete = complete_rows(table, [x for x in used if x not in exempt])
    table = with_references(table[is_complete], reference or {}, covariates)
    if event is not None and censored is None:
        refuse_unclear_events(table[event])
    if strata is not None and weights is None:
        refuse_identifier("strata", strata, table[strata])
    table = with_an_end(table, time, upper) if is_inspected else table
    table = table if weights is None else by_subject(table, weights)[list(dict.fromkeys(names))]
    weight = parameter("concentration", CONCENTRATION if concentration is None else concentration)
    columns = (table, time, event, covariates, strata, entry, frailty, censored, weight)
    if is_inspected:
        seen = InspectedStudy(*columns, upper, missing=codes)
        return fitted(
            INSPECTED, seen.with_usual_prior() if concentration is None else seen, settings
        )
    study = Study(*columns, missing=codes)
    data = study.lifetimes[0]
    parameter("total time at risk", np.sum(data.times - data.entry))
    if covariates or frailty is not None:
        return fitted(FAMILY, study, settings)
    effort = EFFORT.overruled(settings)
    shape = (
        (settings.num_chains, effort.num_samples)
        if settings.num_chains
        else (1, 2 * effort.num_samples)
    )
    return exact_fit(
        FAMILY,
        study,
        Run({}, np.zeros(shape, bool), call=settings.call, notes=notes_taken()),
        settings.seed,
    )
