"""A map of the intensity of points, or the rate of events in time, in one call."""

import functools
from typing import Any

import numpy as np

from numpyro_levy._messages import taking_notes
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.field.checks import CHECKS
from numpyro_levy.fits.field.data import Pattern, read_pattern
from numpyro_levy.fits.field.display import DISPLAY
from numpyro_levy.fits.field.export import EXPORT
from numpyro_levy.fits.field.model import default_model, varying_model
from numpyro_levy.fits.field.result import FieldFit
from numpyro_levy.fits.fit import fitted
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings

# Small patterns get more sweeps between two draws, which cost this many pairs of a point and an atom.
SWEPT_PAIRS = 150_000
# Past 20,000 points the chains shorten, so that each visits about this many in all.
SWEPT_POINTS = 14 * 10**6


def _varying_job(pattern: Pattern) -> Job:
    size = len(pattern.points)
    room = int(np.clip(32 * round(size**0.5 / 5), 64, 320))
    stride = int(np.clip(SWEPT_PAIRS // (size * room), 2, 4))
    # Few points are cheap, and may sample for much longer.
    budget = 16 if stride == 4 else 4
    effort = Effort(2, 250 * stride, 500, budget, stride, rooms=(room,))
    if pattern.region is None:
        return Job(Recipe(varying_model, room_setting="room"), pattern.arguments(), effort)
    # The window's grid is worked out beforehand, so the model closes over it.
    model = functools.partial(varying_model, *pattern.arguments())
    return Job(Recipe(model, room_setting="room", is_closed=True), (), effort)


def job(pattern: Pattern) -> Job:
    if pattern.is_varying:
        return _varying_job(pattern)
    is_line = pattern.points.ndim == 1
    room = 150 + len(pattern.points) // 20
    length = int(np.clip(SWEPT_POINTS // len(pattern.points), 120, 700))
    warmup = min(length // 2, 200)
    budget = 4 if length == 700 else 1
    effort = Effort(2, warmup, length - warmup, budget, rooms=(None, 8 * room))
    if is_line:
        effort = Effort(2, 500, 1000, budget=8, rooms=(room, 4 * room))
    options = Options(sweeps=4 if is_line else None, checks=False)
    # The level and the window's grid are chosen from the data, so the model closes over them.
    recipe = Recipe(
        functools.partial(default_model, *pattern.arguments()), options=options, is_closed=True
    )
    return Job(recipe, (), effort)


def model_call(fit: FieldFit) -> tuple[Any, tuple]:
    if fit._pattern.is_varying:
        return varying_model, (*fit._pattern.arguments(), fit.samples["g_log_jumps"].shape[1])
    return default_model, fit._pattern.arguments()


FAMILY = Family(
    name="field",
    function="fit_field",
    result=FieldFit,
    job=job,
    call=model_call,
    pack=Pattern._asdict,
    unpack=Pattern.restore,
    checks=CHECKS,
    display=DISPLAY,
    export=EXPORT,
)


@taking_notes()
def fit_field(
    points: Any,
    window: Any = None,
    *,
    covariates: Any = None,
    degrees: bool | None = None,
    mass: float | None = None,
    missing: Any = None,
    seed: int = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    progress_bar: bool | None = None,
) -> FieldFit:
    """Fit a :class:`PoissonField` on a gamma process to rows of two coordinates, or to event times.

    The intensity is λ(x) = exp(covariates(x) · effects) · (baseline + Σ_k jump_k · normal(x - atom_k |
    scale_k)). On a line, and past 5,000 points, all atoms share one scale and there is no baseline. There
    are 2 chains. Reference: Wolpert and Ickstadt (1998), Poisson/gamma random field models for spatial
    statistics.

    :param covariates: a frame of coordinates and then values, on a grid or scattered. Or a dict of
        rasters over the window's box, whose axes are in the order of the points' columns.
    :param points: rows of coordinates or times, a GeoDataFrame, GeoJSON, or a map's file.
    :param window: a box as ``(low, high)``, or a polygon as its vertices, a Shapely geometry or a map.
        A polygon in degrees has the longitude first. By default it is the points' range.
    :param degrees: whether the columns are longitude and latitude, which are then projected. They come
        in that order unless their names say otherwise. By default the source or the names say so.
    :param missing: as in :func:`fit_mixture`. A point that lacks a coordinate is left out, and counted.
    :param mass: about the number of large patches. Where the scales vary it is learned, around this.

    The settings are those of :func:`fit_model`.

    >>> fit = nl.fit_field(nl.datasets.coal(), num_samples=200)
    >>> fit.intensity([1860.0, 1900.0]).round().tolist()
    [3.0, 1.0]
    """
    settings = Settings.among(locals())
    return fitted(
        FAMILY, read_pattern(points, window, mass, degrees, covariates, missing), settings
    )
