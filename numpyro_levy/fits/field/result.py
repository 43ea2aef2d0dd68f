"""What `fit_field` returns."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_levy import plot
from numpyro_levy._arrays import as_column, thinned
from numpyro_levy._checks import count, finite_data
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.files.frames import literal, to_pandas
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.field.data import Pattern
from numpyro_levy.fits.field.model import default_model
from numpyro_levy.fits.fit import CHECKED_DRAWS, Fit, bands
from numpyro_levy.fits.storage import Stored
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

if TYPE_CHECKING:
    import pandas as pd

# An intensity is averaged over this many draws.
AVERAGED_DRAWS = 200
CHECKED_POINTS = 500


class FieldFit(Fit):
    """The result of :func:`fit_field`. New points are in the coordinates of the data."""

    _kind = "field"
    _words = {
        "total": "the expected total",
        "scale": "the kernel's scale",
        "g_num_clusters": "the number of patches",
        "mass": "the mass",
    }
    _answers = "the intensity"
    _side_rows = ("g_num_clusters", "g_total_mass")

    def __init__(self, run: Run, pattern: Pattern) -> None:
        super().__init__(run, pattern)
        self._pattern, self._chart = pattern, pattern.chart

    def _call(self) -> tuple[Any, tuple]:
        return self._pattern.model, self._pattern.arguments()

    def _contents(self) -> dict[str, Any]:
        return {name: x for name, x in self._pattern._asdict().items() if name != "model"}

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        return cls(stored.run, Pattern(**stored.contents))

    def save(self, path: Any) -> None:
        """As :meth:`Fit.save`. A script's own model is code, so only its draws are saved."""
        if self._pattern.model is default_model:
            super().save(path)
        else:
            Fit(self._run, None, self._first_groups()).save(path)

    def _axes(self) -> Axes:
        dims: dict[str, list[Any]] = {
            "points": ["observation", "coordinate"],
            "g_atoms": ["g_atom", "coordinate"],
        }
        return Axes(dims, {"coordinate": self._pattern.names})

    def _observed(self) -> Draws:
        return {"points": self._chart.back(self._pattern.points)}

    def _replicates(self, samples: Draws) -> Draws:
        return {name: self._chart.back(x) for name, x in super()._replicates(samples).items()}

    def _statistics(self) -> list[Statistic]:
        """If points ignore each other, exp(-the expected points within the nearest one) is uniform."""
        from scipy.spatial import KDTree

        rows = self._pattern.points.reshape(len(self._pattern.points), -1)
        if len(rows) < 2:
            return []
        some, size = thinned(rows, CHECKED_POINTS), rows.shape[1]
        reach = KDTree(rows).query(some, [2])[0][:, 0]
        volumes, uniforms = 2 * reach if size == 1 else np.pi * reach**2, []
        draws = (
            thinned(self.samples[name], CHECKED_DRAWS)
            for name in ("g_atoms", "g_log_jumps", "scale")
        )
        for atoms, log_jumps, scale in zip(*draws, strict=True):
            distances = (((some[:, None] - atoms.reshape(len(atoms), -1)) / scale) ** 2).sum(2)
            intensities = np.exp(log_jumps[:-1] - distances / 2).sum(1) / (
                2 * np.pi * scale**2
            ) ** (size / 2)
            uniforms.append(np.mean(-np.expm1(-intensities * volumes)))
        cure = (
            "The points repeat, clump or repel each other. Merge duplicates, or use a Hawkes "
            "or a renewal process."
        )
        # Neighbours share their distance, which doubles the variance of a mean of uniforms.
        name, spread = "the rescaled distance to the nearest point", np.sqrt(2 / 12 / len(some))
        return [Statistic.normal(name, np.mean(uniforms), 0.5, spread, 0.12, cure)]

    def describe(self) -> "pd.DataFrame":
        """Medians and 95% intervals of the expected total, the kernel's scale and the patches."""
        return bands(
            {
                words.removeprefix("the "): self.samples[x]
                for x, words in self._words.items()
                if x in self.samples
            }
        )

    def _story(self) -> list[Any]:
        from scipy import integrate, stats

        points, low, high = self._pattern[:3]
        if low.ndim:
            return [self.describe()]
        grid = np.linspace(low, high, 300)
        expected = integrate.cumulative_trapezoid(
            self._intensities(grid, 1000).mean(0), grid, initial=0
        )
        gaps = np.diff(np.interp(np.sort(points), grid, expected), prepend=0)
        return [
            self.describe(),
            f"Rescaled gaps against the unit exponential: p = {stats.kstest(gaps, 'expon').pvalue:.2f}",
        ]

    def _intensities(self, points: np.ndarray, num_draws: int) -> np.ndarray:
        some = {name: thinned(x, num_draws) for name, x in self.samples.items()}
        return np.asarray(posterior_intensity(self.model, some, points, *self.model_args))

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

        points, low, high, _, _, names, origin, longitude, *_ = self._pattern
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
