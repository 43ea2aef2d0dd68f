"""What `fit_field` returns."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._arrays import as_column
from numpyro_levy._checks import count, finite_data
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.field.data import Pattern, coordinates_in
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import bands
from numpyro_levy.infer.runner import Run
from numpyro_levy.preprocess.coordinates import as_map

# An intensity is averaged over this many draws.
AVERAGED_DRAWS = 200

WORDS = {
    "total": "the expected total",
    "scale": "the kernel's scale",
    "g_num_clusters": "the number of patches",
    "mass": "the mass",
    "scale_spread": "the log scales' spread",
    "baseline_share": "the baseline relative to the mean density",
}


class FieldFit(Fit):
    """The result of :func:`fit_field`. New points are in the coordinates of the data, or state their own.

    ``plot`` shows the intensity with its band on a line, and maps of its mean and its sd in the plane.
    """

    def __init__(self, family: Family, run: Run, pattern: Pattern) -> None:
        super().__init__(family, run, pattern)
        self._pattern, self._chart = pattern, pattern.chart

    def describe(self) -> pd.DataFrame:
        """Medians and 95% intervals of the expected total, the kernel's scale and the patches."""
        rows = {
            words.removeprefix("the "): self.samples[x]
            for x, words in WORDS.items()
            if x in self.samples
        }
        if covariates := self._pattern.covariates:
            steps = 10.0 ** np.ceil(np.log10(covariates.scales))
            for step, (name, x) in zip(steps, self.coefficients.items(), strict=True):
                rows[f"intensity ratio for {step:g} more of {name}"] = np.exp(step * x)
        return bands(rows)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Draws of the covariates' effects on the log intensity, in their own units."""
        if (covariates := self._pattern.covariates) is None:
            return pd.DataFrame(index=range(self._run.overflow.size))
        return pd.DataFrame(self.samples["effects"] / covariates.scales, columns=covariates.names)

    def _intensities(self, points: np.ndarray, num_draws: int) -> np.ndarray:
        some = self._thinned(num_draws)
        return np.asarray(posterior_intensity(self.model, some, points, *self.model_args))

    def sample_intensity(self, points: Any, num_draws: int = AVERAGED_DRAWS) -> np.ndarray:
        """Draws by points of the intensity, for :func:`credible_band`. It is 0 outside the region."""
        points = as_map(points)
        names = self._pattern.names
        if isinstance(points, pd.DataFrame):
            points = coordinates_in(points, names, self._pattern.crs, self._pattern.longitude)
        cells = np.asarray(finite_data("points", as_column(points), may_be_empty=True), float)
        if cells.shape[cells.ndim - self._pattern.low.ndim :] != self._pattern.low.shape:
            raise ValueError(f"points has shape {cells.shape}: give one row of {names} for each.")
        return self._intensities(self._chart(cells), count("num_draws", num_draws))

    def intensity(self, points: Any) -> np.ndarray:
        """The posterior mean of the points per unit of area or time, and per km² for degrees."""
        return self.sample_intensity(points).mean(0)
