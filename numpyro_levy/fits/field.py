"""A map of the intensity of points, or the rate of events in time, in one call."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Uniform

from numpyro_levy import plot
from numpyro_levy._arrays import as_column, thinned
from numpyro_levy._checks import bounds, count, finite_data, parameter, require
from numpyro_levy.core.crm import crm
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.fields.poisson_field import PoissonField
from numpyro_levy.fields.window import as_polygon
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.frames import literal, to_pandas
from numpyro_levy.infer.block import Options
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.programs import Closed, Recipe
from numpyro_levy.infer.runner import Effort, Run, run_chains
from numpyro_levy.measures import GammaProcess

# Points near the edge can come from atoms beyond it, by up to this share of the box's side.
MARGIN = 0.15
EARTH_RADIUS = 6371.0
# Float32 resolves a box up to this many of its sides from the origin. One further out is moved there.
MAX_OFFSET = 100
# An intensity is averaged over this many draws.
AVERAGED_DRAWS = 200
LONGITUDE, LATITUDE = (
    r"(?i)(decimal)?_?(lon|long|lng|longitude)(_\w+)?",
    r"(?i)(decimal)?_?(lat|latitude)(_\w+)?",
)


@moment_match(tolerance=0.01)
def default_model(points: np.ndarray, low: Any, high: Any, mass: float, window: Any = None) -> None:
    side = np.prod(high - low) ** (1 / np.size(low))
    scale = numpyro.sample("scale", LogNormal(np.log(0.05 * side), 0.5))
    size = np.prod(high - low) if window is None else window.area
    share_inside = size / np.prod(high - low + 2 * MARGIN * side)
    base = Uniform(low - MARGIN * side, high + MARGIN * side)
    g = crm("g", GammaProcess(mass, mass * share_inside / len(points)), base)
    field = PoissonField(g, scale, low, high, window=window)
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)


class Chart(NamedTuple):
    """The map from the user's coordinates to the model's."""

    origin: np.ndarray
    # The column of the longitude, or None for planar coordinates.
    longitude: int | None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Degrees become kilometres, by Lambert's azimuthal projection, which keeps areas."""
        if self.longitude is None:
            return points - self.origin
        east = np.radians(points[..., self.longitude] - self.origin[self.longitude])
        north, centre = (np.radians(x[..., 1 - self.longitude]) for x in (points, self.origin))
        near = np.sin(centre) * np.sin(north) + np.cos(centre) * np.cos(north) * np.cos(east)
        up = np.cos(centre) * np.sin(north) - np.sin(centre) * np.cos(north) * np.cos(east)
        stretch = EARTH_RADIUS * np.sqrt(2 / (1 + near))
        return np.stack([stretch * np.cos(north) * np.sin(east), stretch * up], -1)


class Pattern(NamedTuple):
    """The points and their region in the model's coordinates: all that a fit's file needs."""

    points: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mass: float
    # The region in Shapely's text form, or None for the whole box.
    region: str | None
    names: list[Any]
    origin: np.ndarray
    longitude: int | None

    def polygon(self) -> Any:
        if self.region is None:
            return None
        import shapely

        return shapely.from_wkt(self.region)

    def arguments(self) -> tuple:
        return (self.points, self.low[()], self.high[()], self.mass, self.polygon())


class FieldFit(Fit):
    """The result of :func:`fit_field`. New points are in the coordinates of the data."""

    _kind = "field"

    def __init__(
        self, run: Run, pattern: Pattern, model: Callable[..., None] = default_model
    ) -> None:
        super().__init__(run)
        self._pattern, self._model = pattern, model
        self._chart = Chart(pattern.origin, pattern.longitude)

    def _contents(self) -> dict[str, Any]:
        return self._pattern._asdict()

    @classmethod
    def _restore(cls, run: Run, contents: dict[str, Any]) -> Self:
        return cls(run, Pattern(**contents))

    def _observed(self) -> Draws:
        return {"points": self._pattern.points}

    def save(self, path: Any) -> None:
        """As :meth:`Fit.save`. A script's own model is code, so only its draws are saved."""
        if self._model is default_model:
            super().save(path)
        else:
            Fit(self._run, self._arviz_groups()).save(path)

    def _intensities(self, points: np.ndarray, num_draws: int) -> np.ndarray:
        some = {name: thinned(x, num_draws) for name, x in self.samples.items()}
        return np.asarray(
            posterior_intensity(self._model, some, points, *self._pattern.arguments())
        )

    def sample_intensity(self, points: Any, num_draws: int = AVERAGED_DRAWS) -> np.ndarray:
        """Draws by points of the intensity, for :func:`credible_band`. It is 0 outside the region."""
        points, names = to_pandas(points), self._pattern.names
        if hasattr(points, "columns") and set(names) <= set(points.columns):
            points = points[names]
        cells = np.asarray(finite_data("points", as_column(points), may_be_empty=True), float)
        if cells.shape[cells.ndim - self._pattern.low.ndim :] != self._pattern.low.shape:
            raise ValueError(f"points has shape {cells.shape}: give one row of {names} for each.")
        return self._intensities(self._chart(cells), count("num_draws", num_draws))

    def intensity(self, points: Any) -> np.ndarray:
        """The posterior mean of the points per unit of area or time, and per km² for degrees."""
        return self.sample_intensity(points).mean(0)

    def plot(self, ax: Any = None) -> Any:
        """On a line, the intensity with its band. In the plane, maps of its mean and of its sd.

        With `ax`, only the mean is mapped.
        """
        import matplotlib.pyplot as plt

        points, low, high, _, _, names, origin, longitude = self._pattern
        origin = origin * (longitude is None)
        if not low.ndim:
            grid = np.linspace(low, high, 300)
            ax = plot.intensity(
                grid + origin, self._intensities(grid, 1000), points + origin, ax=ax
            )
            ax.set_xlabel(literal(names[0]))
            return ax
        x, y = np.linspace(low, high, 90).T
        found = self._intensities(np.stack(np.meshgrid(x, y, indexing="ij"), -1), AVERAGED_DRAWS)
        found = np.where(found.any(0), found, np.nan)  # Outside the region it is left blank.
        size = (11, 1 + 3.8 * min(np.ptp(y) / np.ptp(x), 1.5))
        axes = [ax] if ax else plt.subplots(1, 2, figsize=size, layout="constrained")[1]
        maps = [
            (found.mean(0), points + origin, "mean intensity"),
            (found.std(0), None, "standard deviation"),
        ]
        labels = list(map(literal, names)) if longitude is None else ["km east", "km north"]
        for own, (values, marks, label) in zip(axes, maps, strict=False):
            plot.heatmap(x + origin[0], y + origin[1], values, marks, label=label, ax=own)
            if (polygon := self._pattern.polygon()) is not None:
                for part in getattr(polygon, "geoms", [polygon]):
                    own.plot(*(np.array(part.exterior.coords) + origin).T, color="0.3", linewidth=1)
            own.set(xlabel=labels[0], ylabel=labels[1])
            own.locator_params(nbins=4)
        return axes[0]


def _longitude(points: np.ndarray, names: list[Any], degrees: bool | None) -> int | None:
    """Which column is the longitude, if the points are to be projected."""
    if points.ndim == 1 or degrees is False:
        return None
    is_named = [re.fullmatch(x, str(n).strip()) for x in (LONGITUDE, LATITUDE) for n in names]
    column = int(bool(is_named[1] or is_named[2]))
    north = points[:, 1 - column]
    if degrees:
        require(
            np.abs(north) <= 90, "latitude", north, "give the longitude first, and both in degrees."
        )
        return column
    is_possible = np.abs(north).max() <= 90 and np.abs(points).max() <= 360
    is_patch = np.abs(north).min() > max(20, np.ptp(north)) and np.any(points * 100 % 1 > 1e-6)
    if is_possible and (any(is_named) or is_patch):
        warnings.warn(
            f"The columns {names} look like degrees, which as planar coordinates stretch the map "
            f"{1 / np.cos(np.radians(north.mean())):.2g}-fold from east to west. Pass degrees=True to "
            "project them.",
            stacklevel=4,
        )
    return None


def read_pattern(points: Any, window: Any, mass: float | None, degrees: bool | None) -> Pattern:
    points = to_pandas(points)
    cells = np.asarray(finite_data("points", as_column(points)), float)
    if cells.shape[1:] not in ((), (2,)):
        raise ValueError(f"points has shape {cells.shape}: give times, or rows of two coordinates.")
    names = list(
        getattr(
            points,
            "columns",
            ["x", "y"] if cells.ndim == 2 else [getattr(points, "name", None) or "time"],
        )
    )
    longitude = _longitude(cells, names, degrees)
    window = to_pandas(window)
    is_box = window is None or (not hasattr(window, "geom_type") and len(window) == 2)
    polygon = None if is_box else as_polygon(window)
    if polygon is not None:
        low, high = np.reshape(polygon.bounds, (2, 2))
    else:
        low, high = (cells.min(0), cells.max(0)) if window is None else np.asarray(window, float)
    bounds(low, high, ("the window's start", "its end"))
    origin = np.where(np.abs(low) > MAX_OFFSET * np.min(high - low), low, 0.0)
    if longitude is not None:
        origin = cells.mean(0)
        origin[longitude] = np.angle(np.exp(1j * np.radians(cells[:, longitude])).mean(), deg=True)
    chart = Chart(origin, longitude)
    if longitude is not None and window is not None and polygon is None:
        polygon = as_polygon([low, [high[0], low[1]], high, [low[0], high[1]]])
    if polygon is not None:
        import shapely

        if longitude is not None:  # A straight side in degrees is curved on the map.
            polygon = shapely.segmentize(polygon, np.max(high - low) / 32)
        polygon = shapely.transform(polygon, chart)
        polygon = (
            polygon if longitude is None else polygon.buffer(1e-4 * polygon.length, quad_segs=1)
        )
        low, high = np.reshape(polygon.bounds, (2, 2))
    else:
        low, high = (
            (chart(cells).min(0), chart(cells).max(0))
            if window is None
            else chart(np.array([low, high]))
        )
    usual = 2 * len(cells) ** 0.5 if cells.ndim == 2 else 15.0
    mass = usual if mass is None else parameter("mass", mass)
    region = None if polygon is None else polygon.wkt
    return Pattern(
        chart(cells), np.asarray(low), np.asarray(high), mass, region, names, origin, longitude
    )


def fit_pattern(
    pattern: Pattern,
    model: Callable[..., None],
    num_samples: int | None,
    seed: int,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> FieldFit:
    """`fit_field`, with any model that has the arguments of `default_model`."""
    is_line = pattern.points.ndim == 1
    room = 150 + len(pattern.points) // 20
    effort = Effort(2, 500, 1000, 2, rooms=(room, 4 * room)) if is_line else Effort(2, 200, 500, 2)
    effort = effort.overruled(num_samples=num_samples, budget=budget)
    effort = effort._replace(num_warmup=min(effort.num_warmup, 2 * effort.num_samples))
    recipe = Recipe(
        Closed(model, *pattern.arguments()), options=Options(sweeps=4 if is_line else None)
    )
    return FieldFit(run_chains(recipe, (), effort, seed, progress_bar=progress_bar), pattern, model)


def fit_field(
    points: Any,
    window: Any = None,
    *,
    degrees: bool | None = None,
    mass: float | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    budget: int | None = None,
    progress_bar: bool | None = None,
) -> FieldFit:
    """Fit a :class:`PoissonField` on a gamma process to rows of two coordinates, or to event times.

    The intensity is λ(x) = Σ_k jump_k · normal(x - atom_k | scale), with a learned scale. There are 2
    chains. Reference: Wolpert and Ickstadt (1998), Poisson/gamma random field models for spatial
    statistics.

    :param window: a box as ``(low, high)``, or a polygon as its vertices or a Shapely geometry. By
        default it is the points' range.
    :param degrees: true if the columns are longitude and latitude, which are then projected. They
        come in that order unless their names say otherwise. False silences the warning that they
        look like degrees.
    :param mass: about the number of patches: by default 2√n in the plane and 15 on a line.

    >>> fit = nl.fit_field(nl.datasets.coal(), num_samples=200)
    >>> fit.intensity([1860.0, 1900.0]).round().tolist()
    [3.0, 1.0]
    """
    pattern = read_pattern(points, window, mass, degrees)
    return fit_pattern(pattern, default_model, num_samples, seed, budget, progress_bar)
