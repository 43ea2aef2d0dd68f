"""Regimes for a table in time, in one call."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_levy._checks import count
from numpyro_levy._messages import taking_notes
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.fits.regimes.checks import CHECKS, compare_paths
from numpyro_levy.fits.regimes.data import Series
from numpyro_levy.fits.regimes.display import DISPLAY
from numpyro_levy.fits.regimes.export import EXPORT
from numpyro_levy.fits.regimes.model import regime_model
from numpyro_levy.fits.regimes.result import RegimeFit
from numpyro_levy.infer.crm_gibbs import CRMGibbsState
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

# The values that a chain may visit in all its sweeps, and the steps of the paths that it keeps.
SWEPT_VALUES = MAX_STORED = 10**7


def _with_paths(sites: Values, state: CRMGibbsState) -> Values:
    block = state.chain.blocks["g0"]
    flags = {} if block.latent.is_outlier is None else {"is_outlier": block.latent.is_outlier}
    return sites | flags | {"path": block.labels.astype(np.int16)}


def job(series: Series) -> Job:
    data = (*series.training_data(), series.scaling.correlation)
    num_steps = len(data[0])
    width = data[0].shape[1] + data[1].shape[1]
    affordable = SWEPT_VALUES // ((num_steps + 2000) * (1 + (width + width**2 // 8) // 8))
    length = int(np.clip(affordable, 200, 1200))
    draws = int(np.clip(MAX_STORED // num_steps, 25, 200))
    effort = Effort(
        # Two chains can both miss a rare regime, and still agree. Four are affordable on a short series.
        num_chains=4 if affordable >= 3 * length else 2,
        num_warmup=length // 2,
        num_samples=draws,
        # Short series are cheap, and may sample for much longer.
        budget=int(np.clip((affordable // length) ** 3, 1, 32)),
        stride=max(length // 2 // draws, 1),
        rooms=(32, 64, 128),
    )
    recipe = Recipe(regime_model, (("layout", series.layout),), keep=_with_paths, replays=False)
    return Job(recipe, data, effort, compare_paths)


def model_call(fit: RegimeFit) -> tuple[Any, tuple]:
    series = fit._series
    return regime_model, (*series.training_data(), series.scaling.correlation, series.layout)


FAMILY = Family(
    name="regimes",
    function="fit_regimes",
    result=RegimeFit,
    job=job,
    call=model_call,
    pack=Series.contents,
    unpack=Series.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_regimes(
    table: Any,
    sequences: Any = None,
    lags: int = 0,
    *,
    time: Any = None,
    seed: int = 0,
    types: Mapping[Any, Any] | None = None,
    missing: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> RegimeFit:
    """Find the regimes of an array, Series or DataFrame whose rows are steps in time.

    The model is a sticky :class:`InfiniteHMM`, whose stickiness and number of regimes are learned.
    Within a regime the columns are modelled as within a cluster of :func:`fit_mixture`, with the same
    kinds and gaps. A step may also be an outlier, which follows no regime and does not end one.
    Reference: Fox, Sudderth, Jordan and Willsky (2011), Bayesian nonparametric inference of switching
    dynamic linear models.

    :param table: the rows, or a list of sequences of any lengths.
    :param sequences: a column's name, or an id for each row. All sequences share the regimes.
    :param time: a column's name, or a number or a date for each row. By default it is the index or
        the only column of dates. The rows are fitted in its order, a gap in a regular series is missing
        steps, and the results stay in the table's order.
    :param lags: each regime's numbers follow an autoregression on this many earlier steps.

    The other arguments are those of :func:`fit_mixture`.

    >>> fit = nl.fit_regimes(nl.datasets.geyser().waiting, num_samples=100, budget=1)
    >>> fit.labels.shape, fit.forecast(3).shape
    ((299,), (3, 3))
    """
    settings = Settings.among(locals())
    series = Series.of(
        table, sequences, time, count("lags", lags, 0), types, settings.seed, missing
    )
    return fitted(FAMILY, series, settings)
