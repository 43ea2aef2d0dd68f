"""What `fit_field` returns."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_levy import plot
from numpyro_levy._arrays import as_column, take, thinned
from numpyro_levy._checks import count, finite_data
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.files.frames import literal, to_pandas
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.field.covariates import Covariates
from numpyro_levy.fits.field.data import Pattern
from numpyro_levy.fits.field.model import default_model, varying_model
from numpyro_levy.fits.fit import CHECKED_DRAWS, Fit, bands
from numpyro_levy.fits.storage import Stored
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

if TYPE_CHECKING:
    import pandas as pd

# An intensity is averaged over this many draws.
AVERAGED_DRAWS = 200
CHECKED_POINTS = 500
# The atoms that were left out hold about exp(-room / mass) of the field.
MAX_LEFT_OUT = 0.15
# The summary diagnoses the intensity at this many of the points.
WATCHED_POINTS = 5


class FieldFit(Fit):
    """The result of :func:`fit_field`. New points are in the coordinates of the data."""

    _kind, _function = "field", "fit_field"
    _words = {
        "total": "the expected total",
        "scale": "the kernel's scale",
        "g_num_clusters": "the number of patches",
        "mass": "the mass",
        "scale_spread": "the log scales' spread",
        "baseline_share": "the baseline's share",
        "intensity": "the intensity at a point ",
    }
    _answers = "the intensity"
    _side_rows = (
        "g_num_clusters",
        "g_total_mass",
        "mass",
        "amount",
        "scale_spread",
        "baseline_share",
    )

    def __init__(self, run: Run, pattern: Pattern) -> None:
        super().__init__(run, pattern)
        self._pattern, self._chart = pattern, pattern.chart

    def _call(self) -> tuple[Any, tuple]:
        if self._pattern.is_varying:
            return varying_model, (*self._pattern.arguments(), self.samples["g_log_jumps"].shape[1])
        return self._pattern.model, self._pattern.arguments()

    def _contents(self) -> dict[str, Any]:
        return {name: x for name, x in self._pattern._asdict().items() if name != "model"}

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        pattern = Pattern(**stored.contents)
        return cls(
            stored.run,
            pattern._replace(covariates=pattern.covariates and Covariates(*pattern.covariates)),
        )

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
            "g_atoms_location": ["g_atom", "coordinate"],
            "effects": ["covariate"],
        }
        return Axes(
            dims, {"coordinate": self._pattern.names, "covariate": self.coefficients.columns}
        )

    def _observed(self) -> Draws:
        return {"points": self._chart.back(self._pattern.points)}

    def _replicates(self, samples: Draws) -> Draws:
        return {name: self._chart.back(x) for name, x in super()._replicates(samples).items()}

    def _rows(self) -> Draws:
        if not self._pattern.is_varying:
            return super()._rows()
        some, runs = thinned(self._pattern.points, WATCHED_POINTS), self._run.overflow
        found = np.array(list(self._rough_intensities(some, runs.size))).T
        own = {f"intensity[{k}]": x.reshape(runs.shape) for k, x in enumerate(found)}
        return super()._rows() | own

    def _judged_rows(self) -> Draws:
        """Atoms with scales of their own give one intensity at many typical scales."""
        rows = super()._judged_rows()
        return {n: x for n, x in rows.items() if n != "scale" or not self._pattern.is_varying}

    def _rough_intensities(self, rows: np.ndarray, num_draws: int) -> Iterator[np.ndarray]:
        """At some draws, without the remainder. It is NumPy, to spare every fit a compilation."""
        pattern, size = self._pattern, rows.shape[1]
        region = (
            np.prod(pattern.high - pattern.low)
            if pattern.region is None
            else pattern.polygon().area
        )
        for place in thinned(np.arange(self._run.overflow.size), num_draws):
            draw = take(self.samples, place)
            atoms, scales = (
                draw["g_atoms"].reshape(-1, size),
                draw.get("g_atoms_scale", draw["scale"]),
            )
            logs = (
                draw["g_log_jumps"][: len(atoms)]
                - ((rows[:, None] - atoms) ** 2).sum(2) / scales**2 / 2
            )
            found = (np.exp(logs) / (2 * np.pi * scales**2) ** (size / 2)).sum(1)
            found += draw.get("baseline_share", 0.0) * len(pattern.points) / region
            if pattern.covariates:
                shape = np.array(pattern.covariates.values.shape[:-1])
                cells = np.minimum(
                    (rows - pattern.low) / (pattern.high - pattern.low) * shape, shape - 1
                )
                found *= np.exp(pattern.covariates.values[*cells.astype(int).T] @ draw["effects"])
            yield found

    def _statistics(self) -> list[Statistic]:
        """If points ignore each other, exp(-the expected points within the nearest one) is uniform."""
        from scipy.spatial import KDTree

        rows = self._pattern.points.reshape(len(self._pattern.points), -1)
        if len(rows) < 2:
            return []
        some, size = thinned(rows, CHECKED_POINTS), rows.shape[1]
        reach = KDTree(rows).query(some, [2])[0][:, 0]
        volumes, uniforms = 2 * reach if size == 1 else np.pi * reach**2, []
        for intensities in self._rough_intensities(some, CHECKED_DRAWS):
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
        rows = {
            words.removeprefix("the "): self.samples[x]
            for x, words in self._words.items()
            if x in self.samples
        }
        if covariates := self._pattern.covariates:
            steps = 10.0 ** np.ceil(np.log10(covariates.scales))
            for step, (name, x) in zip(steps, self.coefficients.items(), strict=True):
                rows[f"intensity ratio for {step:g} more of {name}"] = np.exp(step * x)
        return bands(rows)

    @property
    def coefficients(self) -> "pd.DataFrame":
        """Draws of the covariates' effects on the log intensity, in their own units."""
        import pandas as pd

        if (covariates := self._pattern.covariates) is None:
            return pd.DataFrame(index=range(self._run.overflow.size))
        return pd.DataFrame(self.samples["effects"] / covariates.scales, columns=covariates.names)

    def _reading(self) -> list[Any]:
        pattern = self._pattern
        low, high = (np.round(self._chart.back(x), 4).tolist() for x in (pattern.low, pattern.high))
        region = "a polygon within " * bool(pattern.region)
        return [f"{len(pattern.points):,} points, in {region}the window from {low} to {high}."]

    def _further_doubt(self) -> str | None:
        room = self.samples["g_log_jumps"].shape[1]
        if self._pattern.is_varying and np.exp(-room / self.samples["mass"]).mean() > MAX_LEFT_OUT:
            return (
                f"The pattern has more patches than its {room} atoms can hold: pass "
                f"max_clusters={2 * room}."
            )
        return None

    def _story(self) -> list[Any]:
        from scipy import integrate, stats

        points, low, high = self._pattern[:3]
        if low.ndim:
            return super()._story()
        grid = np.linspace(low, high, 300)
        expected = integrate.cumulative_trapezoid(
            self._intensities(grid, 1000).mean(0), grid, initial=0
        )
        gaps = np.diff(np.interp(np.sort(points), grid, expected), prepend=0)
        return [
            *super()._story(),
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
