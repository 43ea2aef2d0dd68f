"""What `fit_areas` returns."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from numpyro_levy._checks import finite_data, parameter
from numpyro_levy.fields.areas import Areas, as_polygons, pieces_of
from numpyro_levy.fields.window import import_shapely
from numpyro_levy.fits.areas.data import Atlas, borders_in
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import tail_of
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run
from numpyro_levy.preprocess.coordinates import as_map, converted, crs_of


class AreaFit(Fit):
    """The result of :func:`fit_areas`. A relative risk is a rate over the whole map's crude rate.

    ``plot`` maps the relative risk, with the highest and lowest areas marked, and the probability that it
    is above 1.
    """

    def __init__(self, family: Family, run: Run, atlas: Atlas) -> None:
        super().__init__(family, run, atlas)
        self._atlas = atlas

    def _draws(self, site: str) -> np.ndarray:
        return self.samples.get(site, np.zeros((self._run.overflow.size, 0))).astype(float)

    def _smooth(self, samples: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Draws by areas of the relative risk without the areas' own factors, and those factors' shape."""
        effects = samples["effects"] @ self._atlas.x.T if "effects" in samples else 0.0
        return samples["smooth_risk"] * np.exp(effects), 1 / (
            1e-4 + samples["spread"][:, None].astype(float) ** 2
        )

    def _counts_law(self, samples: Draws) -> Any:
        risks, shapes = self._smooth(samples)
        return stats.nbinom(shapes, shapes / (shapes + risks * self._atlas.expected))

    def _log_terms(self, samples: Draws) -> Iterator[np.ndarray]:
        """Draws by areas of the log probability of each count's least value, of the next, and so on."""
        law = self._counts_law(samples)
        for step in range(int(self._atlas.widths.max()) + 1):
            yield np.where(
                step <= self._atlas.widths, law.logpmf(self._atlas.cases + step), -np.inf
            )

    def _completed_counts(self, samples: Draws) -> np.ndarray:
        """Draws by areas. A suppressed count is drawn within its range, and a missing one stays NaN."""
        random = np.random.default_rng(1)
        best = np.array(-np.inf)
        steps = np.array(0)
        for step, logs in enumerate(self._log_terms(samples)):
            scores = logs + random.gumbel(size=logs.shape)
            steps = np.where(scores > best, step, steps)
            best = np.maximum(best, scores)
        return self._atlas.cases + steps

    @functools.cached_property
    def _overall_rate(self) -> float:
        """The crude rate, with each suppressed count at its posterior mean."""
        cases = self._completed_counts(self.samples).mean(0)
        return np.nansum(cases) / self._atlas.exposures[~np.isnan(cases)].sum()

    @functools.cached_property
    def rates(self) -> np.ndarray:
        """Draws by areas, for each unit of exposure. They include what an area shares with no neighbour."""
        risks, shapes = self._smooth(self.samples)
        cases = self._completed_counts(self.samples)
        means = np.where(np.isnan(cases), 0.0, risks * self._atlas.expected)
        return (
            self._atlas.crude_rate
            * risks
            * np.random.default_rng(0).gamma(shapes + np.nan_to_num(cases), 1 / (shapes + means))
        )

    @property
    def relative_risks(self) -> np.ndarray:
        """Draws by areas of the rate over the whole map's."""
        return self.rates / self._overall_rate

    def exceedance(self, threshold: float = 1.0) -> pd.Series:
        """For each area, the probability that its relative risk is above the threshold."""
        return pd.Series(
            (self.relative_risks > parameter("threshold", threshold)).mean(0),
            self._atlas.table.index,
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """Draws of the log rate ratios of the covariates that multiply, in their own units."""
        design = self._atlas.design
        return pd.DataFrame(self._draws("effects") / design.scale, columns=design.names)

    @property
    def shares(self) -> pd.DataFrame:
        """Draws of the share of all cases that is due to each covariate that adds."""
        cases = self.relative_risks * self._atlas.exposures
        each = self._draws("shares") * ((cases / self.samples["smooth_risk"]) @ self._atlas.sources)
        return pd.DataFrame(each / cases.sum(1, keepdims=True), columns=self._atlas.additive)

    def _surface(self, areas: Areas) -> np.ndarray:
        """Draws by areas of the baseline plus the field. It is NumPy, for any number of areas."""
        shares, centres, variances = (np.asarray(x, np.float32) for x in pieces_of(areas))
        found = np.repeat(self._draws("baseline")[:, None], shares.shape[1], 1)
        sites = (self.samples[f"g_{x}"] for x in ("atoms_location", "atoms_scale", "log_jumps"))
        for own, at, scales, log_jumps in zip(found, *sites, strict=True):
            widths = scales[:, None, None, None] ** 2 + variances
            squares = ((centres - at[:, :, None, None]) ** 2 / widths).sum(1)
            kernels = np.exp(log_jumps[:, None, None] - squares / 2) / np.sqrt(widths.prod(1))
            own += (kernels.sum(0) * shares).sum(0) / (2 * np.pi)
        return found

    def risk(self, points: Any) -> np.ndarray:
        """Draws by points of the relative risk that is due to the place alone.

        That is with covariates that multiply at their mean, and with none that add. `points` are rows of
        two coordinates, as the borders have them, or a map of points in any system.
        """
        points = as_map(points)
        crs = crs_of(points)
        cells = np.asarray(finite_data("points", points.iloc[:, :2] if crs else points), float)
        if cells.shape[-1:] != (2,):
            raise ValueError(f"points has shape {cells.shape}: give rows of two coordinates.")
        return (
            self._atlas.crude_rate
            / self._overall_rate
            * self._surface(
                Areas(self._atlas.project(converted(cells.reshape(-1, 2), crs, self._atlas.crs)))
            )
        )

    def rates_in(self, polygons: Any) -> np.ndarray:
        """Draws by polygons of the rate on other borders, or NaN for one that meets no exposure.

        An area's exposure is taken as even within it, and its rate there follows the field. A map that
        states its reference system is converted to the fit's.
        """
        from scipy import sparse

        shapely = import_shapely()
        atlas = self._atlas
        polygons = as_map(polygons)
        is_table = isinstance(polygons, pd.DataFrame)
        new = atlas.projected(
            borders_in(polygons, "geometry") if is_table else as_polygons(polygons),
            crs_of(polygons),
        )
        owners, sources = shapely.STRtree(atlas.shapes).query(new, "intersects")
        parts = shapely.intersection(new[owners], atlas.shapes[sources])
        sizes = shapely.area(atlas.shapes)[sources]
        shares = np.where(sizes > 0, shapely.area(parts) / np.maximum(sizes, 1e-300), 1.0)
        owners, sources, parts, shares = (
            x[shares > 1e-9] for x in (owners, sources, parts, shares)
        )
        if not len(parts):
            raise ValueError(
                "The polygons meet no fitted area. Give them in the coordinates of the data."
            )
        added = self._draws("shares") @ atlas.sources[sources].T
        used, which = np.unique(sources, return_inverse=True)
        local = self._surface(Areas(parts, 2))
        whole = self._surface(Areas(atlas.shapes[used], 2))[:, which]
        weights = sparse.csr_array(
            (shares * atlas.exposures[sources], (owners, np.arange(len(parts)))),
            (len(new), len(parts)),
        )
        rates = self.rates[:, sources] * (local + added) / (whole + added)
        with np.errstate(invalid="ignore"):
            return (weights @ rates.T).T / weights.sum(1)

    def describe(self, interval: float = 0.95) -> pd.DataFrame:
        """Each area's count, its rate and relative risk with bands, and the risk's probability to pass 1."""
        tail = tail_of(interval)
        atlas = self._atlas
        risks = np.vstack(
            [
                self.relative_risks.mean(0),
                np.quantile(self.relative_risks, [tail, 1 - tail], axis=0),
            ]
        )
        columns = [
            np.where(atlas.widths > 0, np.nan, atlas.cases),
            self._overall_rate * atlas.exposures,
            *self._overall_rate * risks,
            *risks,
            self.exceedance(),
        ]
        names = [
            "count",
            "expected",
            "rate",
            "rate_low",
            "rate_high",
            "risk",
            "risk_low",
            "risk_high",
            "chance_above_1",
        ]
        return pd.DataFrame(np.column_stack(columns), atlas.table.index, names)
