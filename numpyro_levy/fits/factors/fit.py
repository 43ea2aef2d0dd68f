"""Sparse factors of a table, in one call."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from numpyro_levy._messages import taking_notes
from numpyro_levy.fits.factors.checks import CHECKS
from numpyro_levy.fits.factors.data import Measurements
from numpyro_levy.fits.factors.display import DISPLAY
from numpyro_levy.fits.factors.export import EXPORT
from numpyro_levy.fits.factors.model import factor_model
from numpyro_levy.fits.factors.result import FactorFit
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.model import Values
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

ROOMS = (32, 64, 128)
# From this many cells on, the factors are plain and a sweep is slow.
MANY_CELLS = 500_000


def _without_scores(sites: Values, _: Any) -> Values:
    """They would fill the memory, and any row's scores follow from the rest."""
    kept = {name: x for name, x in sites.items() if name not in ("scores", "y_imputed")}
    return kept | {"z": sites["z"].astype(jnp.int8)}


def job(data: Measurements) -> Job:
    effort = Effort(2, 500, 250, budget=8, stride=2, rooms=ROOMS)
    if data.y.size >= MANY_CELLS:
        effort = Effort(2, 200, 100, budget=2, stride=1, rooms=ROOMS)
    options = Options(checks=False, sweeps=1)
    recipe = Recipe(factor_model, (), options, _without_scores, replays=False, room_setting="room")
    return Job(recipe, (data.y, data.cutpoints), effort)


def model_call(fit: FactorFit) -> tuple[Any, tuple]:
    return factor_model, (fit._table.y, fit._table.cutpoints, fit.samples["z"].shape[-1])


FAMILY = Family(
    name="factors",
    function="fit_factors",
    result=FactorFit,
    job=job,
    call=model_call,
    pack=Measurements.contents,
    unpack=Measurements.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_factors(
    table: Any,
    *,
    types: Mapping[Any, Any] | None = None,
    missing: Any = None,
    id: Any = None,
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> FactorFit:
    """Find how many factors a table's columns share, and which columns each touches.

    Row i of column d is a rising function of mean_d + Σ_k z_dk · value_dk · score_ik + noise, where z
    is an :class:`IndianBuffet`. That function is a line for numbers, follows the quantiles of a skewed
    column, and has steps for a binary or an ordinal one. Unordered categories and text are set aside.
    Reference: Knowles and Ghahramani (2011), Nonparametric Bayesian sparse factor models.

    `types`, `missing` and `id` are those of :func:`fit_mixture`.

    The settings are those of :func:`fit_model`, and `max_clusters` is the capacity for factors.

    >>> fit = nl.fit_factors(nl.datasets.bfi().filter(regex="^[CN]")[:300], num_warmup=100, num_samples=20)
    >>> sorted(fit.loadings.abs().idxmax().str[0].iloc[:2])
    ['C', 'N']
    """
    settings = Settings.among(locals())
    return fitted(FAMILY, Measurements.of(table, types, missing, id), settings)
