"""A map of the intensity of points, or the rate of events in time, in one call."""

import functools
from typing import Any

from numpyro_levy.fits.field.data import Pattern, read_pattern
from numpyro_levy.fits.field.model import default_model
from numpyro_levy.fits.field.result import FieldFit
from numpyro_levy.fits.fit import disagreement, fitted, job_for
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.diagnostics import Draws, label_free
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.runner import Effort, Job, Settings


def _doubt(draws: Draws) -> str | None:
    return disagreement(
        label_free({name: x for name, x in draws.items() if not name.startswith("g_")})
    )


@job_for.register
def _(pattern: Pattern) -> Job:
    is_line, room = pattern.points.ndim == 1, 150 + len(pattern.points) // 20
    effort = Effort(2, 200, 500, budget=2, rooms=(None, 8 * room))
    if is_line:
        effort = Effort(2, 500, 1000, budget=2, rooms=(room, 4 * room))
    options = Options(sweeps=4 if is_line else None, checks=pattern.model is not default_model)
    # The level and the window's grid are chosen from the data, so the model closes over them.
    recipe = Recipe(
        functools.partial(pattern.model, *pattern.arguments()), options=options, is_closed=True
    )
    return Job(recipe, (), effort, _doubt)


def fit_field(
    points: Any,
    window: Any = None,
    *,
    degrees: bool | None = None,
    mass: float | None = None,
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

    The intensity is λ(x) = Σ_k jump_k · normal(x - atom_k | scale), with a learned scale. There are 2
    chains. Reference: Wolpert and Ickstadt (1998), Poisson/gamma random field models for spatial
    statistics.

    :param window: a box as ``(low, high)``, or a polygon as its vertices, a Shapely geometry or
        GeoJSON. A polygon in degrees has the longitude first. By default it is the points' range.
    :param degrees: true if the columns are longitude and latitude, which are then projected. They
        come in that order unless their names say otherwise. False silences the warning that they
        look like degrees.
    :param mass: about the number of patches: by default 2√n in the plane and 15 on a line.

    The settings are those of :func:`fit_model`.

    >>> fit = nl.fit_field(nl.datasets.coal(), num_samples=200)
    >>> fit.intensity([1860.0, 1900.0]).round().tolist()
    [3.0, 1.0]
    """
    settings = Settings.among(locals())
    return fitted(FieldFit, read_pattern(points, window, mass, degrees), settings)
