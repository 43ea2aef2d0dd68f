"""Regimes for a table in time, in one call."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy._checks import count
from numpyro_levy.fits.regimes.model import regime_model
from numpyro_levy.fits.regimes.result import RegimeFit
from numpyro_levy.fits.regimes.series import Series
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.crm_gibbs import CRMGibbsState
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, run_chains
from numpyro_levy.sequences.segmentation import aligned, shares

# The chains disagree if they give this share of a step, on average, to different regimes.
MAX_DIFFERENT = 0.15


def _with_paths(state: CRMGibbsState, data: tuple) -> Values:
    block = state.chain.blocks["g0"]
    flags = {} if block.latent.is_outlier is None else {"is_outlier": block.latent.is_outlier}
    return state.z | flags | {"path": block.labels.astype(np.int16)}


def _doubt(draws: Draws) -> str | None:
    chains = [thinned(paths, 100) for paths in draws["path"]]
    paths, reference = aligned(np.concatenate(chains))
    each = [shares(own, reference.max() + 1) for own in np.split(paths, len(chains))]
    gap = max(np.abs(a - b).sum(1).mean() / 2 for a, b in itertools.combinations(each, 2))
    if gap <= MAX_DIFFERENT:
        return None
    return f"The chains disagree: they give {gap:.0%} of the steps to different regimes."


def fit_regimes(
    table: Any,
    sequences: Any = None,
    lags: int = 0,
    *,
    seed: int = 0,
    types: Mapping[Any, str] | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> RegimeFit:
    """Find the regimes of an array, Series or DataFrame whose rows are steps in time.

    The model is a sticky :class:`InfiniteHMM`, whose stickiness and number of regimes are learned.
    Within a regime the columns are modelled as within a cluster of :func:`fit_mixture`, with the same
    kinds and gaps. A step may also be an outlier, which follows no regime and does not end one.
    Reference: Fox, Sudderth, Jordan and Willsky (2011), Bayesian nonparametric inference of switching
    dynamic linear models.

    :param sequences: a column's name, or an id for each row. All sequences share the regimes.
    :param lags: each regime's numbers follow an autoregression on this many earlier steps.

    The other arguments are those of :func:`fit_mixture`.

    >>> fit = nl.fit_regimes(nl.datasets.geyser().waiting, num_samples=100)
    >>> fit.labels.shape, fit.forecast(3).shape
    ((299,), (3, 3))
    """
    seed = count("seed", seed, -(2**63))
    series = Series.of(table, sequences, count("lags", lags, 0), types, seed)
    data = series.training_data()
    width = data[0].shape[1] + data[1].shape[1]
    effort = Effort(*policy.regime_effort(len(data[0]), width + width**2 // 8)).overruled(
        max_clusters,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        budget=budget,
    )
    recipe = Recipe(regime_model, (("layout", series.layout),), Options(), _with_paths, segment=10)
    return RegimeFit(
        run_chains(recipe, (*data, series.scaling.correlation), effort, seed, _doubt, progress_bar),
        series,
    )
