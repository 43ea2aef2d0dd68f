"""A disease map, in one call."""

from collections.abc import Sequence
from typing import Any

from numpyro_levy._messages import taking_notes
from numpyro_levy.fits.areas.checks import CHECKS
from numpyro_levy.fits.areas.data import Atlas
from numpyro_levy.fits.areas.display import DISPLAY
from numpyro_levy.fits.areas.export import EXPORT
from numpyro_levy.fits.areas.model import area_model
from numpyro_levy.fits.areas.result import AreaFit
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import fitted
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

# From this many areas on a map can show more detail, and a sweep takes longer.
MANY_AREAS = 500


def _with_widths(widths: Any, *data: Any, **settings: Any) -> None:
    area_model(*data, **settings | {"widths": widths})


def job(atlas: Atlas) -> Job:
    effort = Effort(2, 500, 1000, budget=16, stride=3, rooms=(48,))
    if len(atlas.table) >= MANY_AREAS:
        effort = Effort(2, 1000, 400, budget=2, stride=3, rooms=(128,))
    recipe = Recipe(_with_widths, (("max_width", int(atlas.widths.max())),), room_setting="room")
    return Job(recipe, (atlas.widths, *atlas.arguments), effort)


def model_call(fit: AreaFit) -> tuple[Any, tuple]:
    atlas = fit._atlas
    arguments = (*atlas.arguments, fit.samples["g_log_jumps"].shape[1])
    if atlas.widths.any():
        arguments += (atlas.widths, int(atlas.widths.max()))
    return area_model, arguments


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)


FAMILY = Family(
    name="areas",
    function="fit_areas",
    result=AreaFit,
    job=job,
    call=model_call,
    pack=Atlas.contents,
    unpack=Atlas.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_areas(
    table: Any,
    counts: Any,
    exposure: Any = None,
    covariates: Sequence[Any] = (),
    geometry: Any = "geometry",
    *,
    additive: Sequence[Any] = (),
    degrees: bool | None = None,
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
) -> AreaFit:
    """Fit the rate of cases in each area, borrowing strength from its neighbours.

    A count is Poisson, with mean exposure · own · exp(x · effects) · (baseline + additive · shares +
    the field's mean over the area). `own` is a gamma factor that no neighbour shares, and the field's
    atoms have scales of their own. An empty count is predicted, and a suppressed one such as "<10" or "1-9"
    has the likelihood of its range. Reference: Best, Ickstadt and Wolpert
    (2000), Spatial Poisson regression for health and exposure data.

    :param table: a frame, a GeoDataFrame, GeoJSON, or a map's file.
    :param exposure: a column such as the population or the expected count. By default, the area's size.
    :param geometry: a column of Shapely or GeoJSON polygons or points, or two columns of centroids.
    :param additive: covariates that add to the rate, such as a source of pollution. They are 0 or more.
    :param degrees: whether the coordinates are longitude and latitude, which are then projected. By
        default the source says so, or the names of the centroids' columns do.

    `missing` and `id` are those of :func:`fit_mixture`. An area that lacks a covariate or its exposure is
    left out, and counted.

    The settings are those of :func:`fit_model`, and `max_clusters` is the number of atoms.

    >>> fit = nl.fit_areas(nl.datasets.sids(), "deaths_1974", "births_1974", num_samples=200, budget=1)
    >>> fit.describe().risk[["Anson", "Wake"]].gt(1).tolist(), fit.rates.shape
    ([True, False], (400, 100))
    """
    settings = Settings.among(locals())
    columns = {"covariates": _listed(covariates), "additive": _listed(additive)}
    atlas = Atlas.of(
        table, geometry, degrees, missing, id, counts=counts, exposure=exposure, **columns
    )
    return fitted(FAMILY, atlas, settings)
