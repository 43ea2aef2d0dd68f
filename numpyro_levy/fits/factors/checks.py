"""How far a fit of factors can be trusted."""

import numpy as np
import pandas as pd

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.convergence import Doubt
from numpyro_levy.fits.factors.alignment import Matching
from numpyro_levy.fits.factors.result import MAX_NAMED_COLUMNS, FactorFit
from numpyro_levy.fits.family import Checks
from numpyro_levy.infer.diagnostics import Draws

CHECKED_ROWS, CHECKED_COLUMNS, CHECKED_TABLES = 2000, 60, 20
# The cosine between a chain's own loadings of a factor and those of all chains.
LEAST_AGREEMENT = 0.95


def answers(fit: FactorFit) -> Draws:
    """Each listed factor's share of the variance, and its chief loadings."""
    places, signs = fit._alignment
    found = {}
    for factor, own in fit.loadings.items():
        found[f"the share of factor {factor}"] = fit.variance_explained[:, factor]
        for column in np.argsort(-own.abs().to_numpy())[:MAX_NAMED_COLUMNS]:
            drawn = fit._loadings[np.arange(len(places)), column, places[:, factor]]
            if np.ptp(drawn):
                name = f"the loading of {own.index[column]} on factor {factor}"
                found[name] = drawn * signs[:, factor]
    return {name: x.reshape(fit._run.overflow.shape) for name, x in found.items()}


def doubts(fit: FactorFit) -> list[Doubt]:
    """Factors with few zeros can be rotated into each other, and a chain may keep to one rotation."""
    overall = fit.loadings.to_numpy()
    cosines = []
    for draws in np.arange(fit._run.overflow.size).reshape(fit._run.overflow.shape):
        own = Matching(*(x[draws] for x in fit._alignment)).mean(fit._loadings[draws])
        lengths = np.linalg.norm(own, axis=0) * np.linalg.norm(overall, axis=0)
        cosines.append((own * overall).sum(0) / (lengths + 1e-30))
    unsure = ", ".join(map(str, np.flatnonzero(np.min(cosines, 0) < LEAST_AGREEMENT)))
    text = f"These factors differ from chain to chain: {unsure}."
    return [Doubt("other", text, "Do not interpret them.")] if unsure else []


def statistics(fit: FactorFit) -> list[Statistic]:
    """The factors stand for the columns' correlations, so none of those should be left over."""
    y = thinned(fit._table.y, CHECKED_ROWS)
    rng = np.random.default_rng(0)
    some = np.argsort(np.isnan(y).sum(0), kind="stable")[:CHECKED_COLUMNS]
    draws = fit._draws(fit.samples, thinned(np.arange(fit._run.overflow.size), CHECKED_TABLES))
    tables = [y] + [fit._table.encode(fit._new_rows(draw, len(y), rng)) for draw in draws]
    found = np.array(
        [
            pd.DataFrame(np.where(np.isnan(y), np.nan, x)[:, some]).corr(min_periods=10)
            for x in tables
        ]
    )
    found = np.nan_to_num(found)
    gaps = np.abs(found - found[1:].mean(0)).max((1, 2))
    cure = "Look for outliers, or for groups of rows with fit_mixture."
    return [
        Statistic.among(
            "the largest correlation left over",
            gaps[0],
            gaps[1:],
            max(0.15, gaps[1:].mean()),
            cure,
        )
    ]


CHECKS = Checks(answers, lambda fit: fit._headline, doubts, statistics, subject="the loadings")
