"""What `fit_areas` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import stats

from numpyro_levy._arrays import thinned
from numpyro_levy._checks import finite_data, parameter
from numpyro_levy.fields.areas import Areas, as_polygons, pieces_of
from numpyro_levy.fields.window import import_shapely
from numpyro_levy.files.frames import literal, to_pandas
from numpyro_levy.fits.areas.data import Atlas, read_map
from numpyro_levy.fits.areas.model import area_model
from numpyro_levy.fits.checks import Statistic
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.fit import Fit, bands
from numpyro_levy.fits.storage import Stored
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

if TYPE_CHECKING:
    import pandas as pd

SHOWN_AREAS, CHECKED_MAPS, JUDGED_AREAS = 8, 200, 200
# The atoms that were left out hold about exp(-room / mass) of the field.
MAX_LEFT_OUT = 0.1


def headline(draws: Draws, atlas: Atlas) -> Draws:
    """The effects, the map's level and the areas' own variation, which no labels change."""
    logs = np.log(draws["smooth_risk"])
    rows = {"the smooth risk's mean": logs.mean(-1), "the areas' own variation": draws["spread"]}
    for site, names in (("effects", atlas.design.names), ("shares", atlas.additive)):
        rows |= {
            f"the effect of {name}": draws[site][..., place] for place, name in enumerate(names)
        }
    return rows


class AreaFit(Fit):
    """The result of :func:`fit_areas`. A relative risk is a rate over the whole map's crude rate."""

    _kind, _function = "areas", "fit_areas"
    _answers = "the rates or the effects"

    def __init__(self, run: Run, atlas: Atlas) -> None:
        super().__init__(run, atlas)
        self._atlas = atlas

    def _call(self) -> tuple[Any, tuple]:
        return area_model, (*self._atlas.arguments, self.samples["g_log_jumps"].shape[1])

    def _contents(self) -> dict[str, Any]:
        contents = {
            field.name: getattr(self._atlas, field.name) for field in dataclasses.fields(Atlas)
        }
        return contents | {
            "borders": np.frombuffer("\n".join(self._atlas.borders).encode(), np.uint8)
        }

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        borders = stored.contents["borders"].tobytes().decode().split("\n")
        return cls(stored.run, Atlas(**stored.contents | {"borders": borders}))

    def _axes(self) -> Axes:
        dims: dict[str, list[Any]] = {name: ["area"] for name in ("counts", "smooth_risk")}
        dims |= {
            "effects": ["covariate"],
            "shares": ["source"],
            "g_atoms_location": ["g_atom", "coordinate"],
        }
        atlas = self._atlas
        return Axes(
            dims,
            {"area": atlas.table.index, "covariate": atlas.design.names, "source": atlas.additive},
        )

    def _rows(self) -> Draws:
        return headline(self._run.draws, self._atlas)

    def _judged_rows(self) -> Draws:
        risks = self.relative_risks.reshape(*self._run.overflow.shape, -1)
        places, names = thinned(np.arange(risks.shape[2]), JUDGED_AREAS), self._atlas.table.index
        return self._rows() | {f"the rate in {names[x]}": risks[..., x] for x in places}

    def _in_words(self, row: str) -> str:
        return row

    def _further_doubt(self) -> str | None:
        room = self.samples["g_log_jumps"].shape[1]
        if np.exp(-room / self.samples["mass"]).mean() > MAX_LEFT_OUT:
            return f"The map has more detail than its {room} atoms can hold: pass max_clusters={2 * room}."
        return None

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
        return stats.nbinom(shapes, shapes / (shapes + risks * self._atlas.arguments[2]))

    def _observed(self) -> Draws:
        return {"counts": self._atlas.cases}

    def _log_likelihood(self) -> Draws:
        return {"counts": np.nan_to_num(self._counts_law(self.samples).logpmf(self._atlas.cases))}

    def _replicates(self, samples: Draws) -> Draws:
        drawn = self._counts_law(samples).rvs(random_state=0)
        # ArviZ bins the data if the draws are integers, and then fails on a gap.
        return {"counts": drawn.astype(float) if np.isnan(self._atlas.cases).any() else drawn}

    def _statistics(self) -> list[Statistic]:
        """The bands rest on how far single areas stray, and on how often they have no case."""
        some = {name: thinned(x, CHECKED_MAPS) for name, x in self.samples.items()}
        law, cases = self._counts_law(some), self._atlas.cases
        is_used = ~np.isnan(cases) & (self._atlas.exposures > 0)
        counts = np.vstack([cases, law.rvs(random_state=0)])[:, is_used]
        strays = np.abs(np.sqrt(counts + 0.375) - np.sqrt(law.mean().mean(0)[is_used] + 0.375))
        zeros, largest = (counts == 0).mean(1), strays.max(1)
        cures = (
            "Leave empty the counts that were never reported.",
            "Check that area's count and its exposure.",
        )
        name = self._atlas.table.index[is_used][strays[0].argmax()]
        return [
            Statistic.among("the share of areas with no case", zeros[0], zeros[1:], 0.05, cures[0]),
            Statistic.among(
                f"the log of the largest residual, in {name!r},",
                np.log(largest[0]),
                np.log(largest[1:]),
                0.5,
                cures[1],
            ),
        ]

    @functools.cached_property
    def relative_risks(self) -> np.ndarray:
        """Draws by areas. They include what is each area's own, and is shared with no neighbour."""
        (risks, shapes), cases = self._smooth(self.samples), self._atlas.cases
        means = np.where(np.isnan(cases), 0.0, risks * self._atlas.arguments[2])
        return risks * np.random.default_rng(0).gamma(
            shapes + np.nan_to_num(cases), 1 / (shapes + means)
        )

    @property
    def rates(self) -> np.ndarray:
        """Draws by areas, for each unit of exposure."""
        return self._atlas.crude_rate * self.relative_risks

    def exceedance(self, threshold: float = 1.0) -> "pd.Series":
        """For each area, the chance that its relative risk is above the threshold."""
        import pandas as pd

        return pd.Series(
            (self.relative_risks > parameter("threshold", threshold)).mean(0),
            self._atlas.table.index,
        )

    @property
    def coefficients(self) -> "pd.DataFrame":
        """Draws of the log rate ratios of the covariates that multiply, in their own units."""
        import pandas as pd

        design = self._atlas.design
        return pd.DataFrame(self._draws("effects") / design.scale, columns=design.names)

    @property
    def shares(self) -> "pd.DataFrame":
        """Draws of the share of all cases that is due to each covariate that adds."""
        import pandas as pd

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
        two coordinates, as the borders have them.
        """
        cells = np.asarray(finite_data("points", to_pandas(points)), float)
        if cells.shape[-1:] != (2,):
            raise ValueError(f"points has shape {cells.shape}: give rows of two coordinates.")
        return self._surface(Areas(self._atlas.project(cells.reshape(-1, 2))))

    def rates_in(self, polygons: Any) -> np.ndarray:
        """Draws by polygons of the rate on other borders, or NaN for one that meets no exposure.

        An area's exposure is taken as even within it, and its rate there follows the field.
        """
        from scipy import sparse

        shapely, atlas = import_shapely(), self._atlas
        is_table = (
            hasattr(polygons, "columns")
            or isinstance(polygons, str | dict)
            or hasattr(polygons, "suffix")
        )
        new = atlas.projected(as_polygons(read_map(polygons)["geometry"] if is_table else polygons))
        owners, sources = shapely.STRtree(atlas.shapes).query(new, "intersects")
        parts, sizes = (
            shapely.intersection(new[owners], atlas.shapes[sources]),
            shapely.area(atlas.shapes)[sources],
        )
        shares = np.where(sizes > 0, shapely.area(parts) / np.maximum(sizes, 1e-300), 1.0)
        owners, sources, parts, shares = (
            x[shares > 1e-9] for x in (owners, sources, parts, shares)
        )
        if not len(parts):
            raise ValueError(
                "The polygons meet no fitted area. Give them in the coordinates of the data."
            )
        added, (used, which) = (
            self._draws("shares") @ atlas.sources[sources].T,
            np.unique(sources, return_inverse=True),
        )
        local, whole = (
            self._surface(Areas(parts, 2)),
            self._surface(Areas(atlas.shapes[used], 2))[:, which],
        )
        weights = sparse.csr_array(
            (shares * atlas.exposures[sources], (owners, np.arange(len(parts)))),
            (len(new), len(parts)),
        )
        rates = self.rates[:, sources] * (local + added) / (whole + added)
        with np.errstate(invalid="ignore"):
            return (weights @ rates.T).T / weights.sum(1)

    def describe(self, interval: float = 0.95) -> "pd.DataFrame":
        """Each area's count, its rate and relative risk with bands, and the risk's chance to pass 1."""
        import pandas as pd

        tail, atlas = (1 - parameter("interval", interval, high=1.0)) / 2, self._atlas
        risks = np.vstack(
            [
                self.relative_risks.mean(0),
                np.quantile(self.relative_risks, [tail, 1 - tail], axis=0),
            ]
        )
        columns = [
            atlas.cases,
            atlas.arguments[2],
            *atlas.crude_rate * risks,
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

    def _reading(self) -> list[Any]:
        atlas, gaps = self._atlas, np.isnan(self._atlas.cases).sum()
        return [
            f"{np.nansum(atlas.cases):,.0f} cases in {len(atlas.table):,} areas."
            + f" {gaps:,} count(s) are missing, and are predicted." * bool(gaps)
            + f" {atlas.num_incomplete:,} incomplete areas were left out."
            * bool(atlas.num_incomplete)
            + " The coordinates are degrees, and were projected." * atlas.degrees
        ]

    def _story(self) -> list[Any]:
        table, atlas = self.describe(), self._atlas
        above, below = (np.sum(x > 0.95) for x in (table.chance_above_1, 1 - table.chance_above_1))
        effects = {f"rate ratio for 1 more of {n}": np.exp(x) for n, x in self.coefficients.items()}
        effects |= {f"share of the cases due to {n}": x for n, x in self.shares.items()}
        unit = (
            f'unit of "{atlas.exposure}"'
            if atlas.exposure is not None
            else "km²"
            if atlas.degrees
            else "unit of area"
        )
        return [
            f"The whole map's rate is {atlas.crude_rate:.3g} for each {unit}. With a chance over 95%, "
            f"the rate is higher in {above} area(s) and lower in {below}.",
            *[bands(effects)] * bool(effects),
            "The areas that most surely have a high risk:",
            table.sort_values(["chance_above_1", "risk"], ascending=False).iloc[
                :SHOWN_AREAS, [0, 1, 5, 6, 7, 8]
            ],
        ]

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        table = (
            self.describe()
            .rename_axis(self._atlas.table.index.name or "area")
            .reset_index(allow_duplicates=True)
        )
        return {}, dict(table.items())

    def plot(self, ax: Any = None) -> Any:
        """Maps of the relative risk, and of the chance that it is above 1. With `ax`, only the first."""
        import matplotlib.pyplot as plt
        from matplotlib import colors

        table, (width, height) = self.describe(), self._atlas.arguments[-1]
        is_wide = width > 1.6 * height
        size = (9, 1 + 14 * height / width) if is_wide else (11, min(1 + 4 * height / width, 9))
        axes = (
            [ax]
            if ax
            else plt.subplots(*(2, 1)[:: 2 * is_wide - 1], figsize=size, layout="constrained")[1]
        )
        reach = np.clip(np.exp(np.abs(np.log(table.risk)).max()), 1.25, 8)
        maps = (
            (
                table.risk,
                colors.LogNorm(1 / reach, reach),
                "RdBu_r",
                f"relative risk of {literal(self._atlas.counts)}",
            ),
            (table.chance_above_1, colors.Normalize(0, 1), "PuOr_r", "chance that it is above 1"),
        )
        for own, (values, norm, palette, title) in zip(axes, maps, strict=False):
            drawn = _fill(own, self._atlas.shapes, array=values.to_numpy(), norm=norm, cmap=palette)
            bar = own.figure.colorbar(drawn, ax=own, shrink=0.7, format="{x:.2g}")
            bar.set_ticks(norm.inverse(np.linspace(0, 1, 5)))
            bar.minorticks_off()
            own.set(title=title, aspect="equal")
            own.set_axis_off()
        return axes[0]


def _fill(ax: Any, shapes: np.ndarray, **style: Any) -> Any:
    from matplotlib.collections import PatchCollection
    from shapely.plotting import patch_from_polygon

    shapely, radius = import_shapely(), 0.35 / np.sqrt(len(shapes))
    solid = [x.buffer(0 if x.area else radius) for x in shapes]
    patches = [patch_from_polygon(shapely.normalize(x)) for x in solid]
    drawn = ax.add_collection(
        PatchCollection(patches, edgecolor="0.4", linewidth=3 / np.sqrt(len(shapes) + 10), **style)
    )
    ax.autoscale_view()
    return drawn
