"""How far a survival fit can be trusted."""

from collections.abc import Iterator

import numpy as np

from numpyro_levy._messages import option
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.family import Checks
from numpyro_levy.fits.survival.data import MAX_CURVES
from numpyro_levy.fits.survival.inspected import InspectedFit
from numpyro_levy.fits.survival.result import SurvivalFit
from numpyro_levy.infer.diagnostics import Draws

# A correlation with time, and a difference in survival, below which nothing that is shown would change.
LEAST_TREND, LEAST_GAP = 0.1, 0.05


def parameters(fit: SurvivalFit) -> Draws:
    shape = fit._run.overflow.shape
    rows = {str(name): x.to_numpy().reshape(shape) for name, x in fit.coefficients.items()}
    if "frailty" in fit.samples:
        rows["frailty variance"] = fit._run.draws["frailty_variance"]
    return rows


def with_curves(fit: InspectedFit) -> Draws:
    return parameters(fit) | fit._study.curve_rows(fit._run.draws)


def _proportional_hazards(fit: SurvivalFit) -> Iterator[Statistic]:
    """A hazard ratio rests on an effect that is the same at all times."""
    if not fit._draws.size:
        return
    columns = [name for name, levels in fit._design.levels.items() for _ in levels[1:] or [None]]
    frailties = (
        fit.samples["frailty"].mean(0)[fit._study.arguments.groups]
        if "frailty" in fit.samples
        else 0.0
    )
    names = iter(fit._names())
    for cause, means in enumerate(fit._draws.mean(0)):
        trends, errors = fit._trends(cause, np.exp(fit._x @ means + frailties))
        for column, trend, error in zip(columns, trends, errors, strict=True):
            is_few = fit._study.table[column].nunique() <= MAX_CURVES
            how = "Pass" if is_few else "Cut it into a few groups, and pass"
            strata = option("strata", column)
            cure = f"So one hazard ratio misleads, and the curves may cross. {how} {strata}."
            name = f'the change in time of the effect of "{next(names)}"'
            yield Statistic.normal(name, trend, 0.0, error, LEAST_TREND, cure)


def _against_kaplan_meier(fit: SurvivalFit) -> Iterator[Statistic]:
    is_first = fit._cox.strata == 0
    if estimate := fit._estimate(is_first):
        times, survival = estimate
        at = np.median(fit._lifetimes.times[is_first])
        observed = survival[np.searchsorted(times, at, "right") - 1]
        subject = fit._study.table[is_first][:1].drop(columns=[fit._study.frailty], errors="ignore")
        curves = fit.sample_survival(subject, at, 100)[:, 0]
        cure = f"Pass a smaller {option('concentration')}."
        yield Statistic.among(f"survival at {at:g}", observed, curves, LEAST_GAP, cure)


def statistics(fit: SurvivalFit) -> list[Statistic]:
    return list(_proportional_hazards(fit)) or list(_against_kaplan_meier(fit))


CHECKS = Checks(
    parameters, parameters, statistics=statistics, subject="the hazard ratios or the curves"
)
INSPECTED_CHECKS = CHECKS._replace(answers=with_curves, parameters=with_curves)
