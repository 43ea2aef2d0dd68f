"""A table of areas: its borders on a map of size 1, its counts and its covariates."""

import dataclasses
import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_levy.fields.areas import Areas, as_polygons
from numpyro_levy.fields.window import import_shapely
from numpyro_levy.files.formats import geo_areas, geo_json
from numpyro_levy.files.frames import as_frame, to_pandas
from numpyro_levy.fits.field.chart import Chart
from numpyro_levy.preprocess.columns import as_numbers
from numpyro_levy.preprocess.design import Design, column_of
from numpyro_levy.preprocess.missing import complete_rows, with_missing
from numpyro_levy.preprocess.roles import named_rows

if TYPE_CHECKING:
    import pandas as pd

MAX_AREAS = 20_000
# Borders that were simplified overlap a little. More than this share of an area gets a warning.
MAX_OVERLAP = 0.05


def read_map(table: Any) -> "pd.DataFrame":
    """A frame, whose attribute "degrees" says so if the source does."""
    if hasattr(table, "columns"):
        frame, system = to_pandas(table).copy(), getattr(table, "crs", None)
        frame.attrs |= {} if system is None else {"degrees": bool(system.is_geographic)}
        return frame
    source = geo_json(table)
    return (
        geo_areas(source) if isinstance(source, dict) and "features" in source else as_frame(source)
    )


def borders_in(table: "pd.DataFrame", geometry: Any) -> np.ndarray:
    if not isinstance(geometry, list | tuple):
        return as_polygons(column_of(table, geometry))
    import pandas as pd

    cells = np.column_stack([as_numbers(name, column_of(table, name)) for name in geometry])
    if cells.shape[1] != 2:
        raise ValueError(f"geometry = {geometry}: give two columns, with every area's centroid.")
    if (is_empty := np.isnan(cells).any(1)).any():
        area = table.index[is_empty.argmax()]
        raise ValueError(
            f"Area {area} has no centroid in {geometry}: give it one, or leave it out."
        )
    return as_polygons(pd.Series(import_shapely().points(cells), table.index))


def _refuse_intervals(counts: "pd.Series") -> None:
    is_interval = counts.astype(str).str.fullmatch(r"\s*([<>≤≥]=?\s*\d+|\d+\s*[-–]\s*\d+)\s*")
    if is_interval.any():
        raise ValueError(
            f'Column "{counts.name}" has {is_interval.sum():,} suppressed counts, such as '
            f"{counts[is_interval].iloc[0]!r}, and intervals are not supported. Left empty they would "
            "bias the rates upwards. Use larger areas or a longer period, whose counts are exact."
        )


def _looks_like_degrees(corners: np.ndarray) -> bool:
    """Nearer the equator it would change little."""
    is_possible = np.abs(corners).max() <= 360 and np.abs(corners[:, 1]).max() <= 90
    return bool(is_possible and np.abs(corners[:, 1]).min() > 15 and np.any(corners % 0.5))


@dataclasses.dataclass(frozen=True)
class Atlas:
    """All that a fit of areas holds besides its draws. The borders are well-known text."""

    table: "pd.DataFrame"
    borders: list[str]
    counts: Any
    exposure: Any
    covariates: list[Any]
    additive: list[Any]
    degrees: bool
    # The areas that were left out for their missing values.
    num_incomplete: int = 0

    @classmethod
    def of(
        cls,
        source: Any,
        geometry: Any,
        degrees: bool | None,
        missing: Any = None,
        id: Any = None,
        **columns: Any,
    ) -> "Atlas":
        import pandas as pd

        table, shapely = named_rows(read_map(source), id), import_shapely()
        if not 1 < len(table) <= MAX_AREAS:
            raise ValueError(f"The table has {len(table):,} areas: give from 2 to {MAX_AREAS:,}.")
        shapes = borders_in(table, geometry)
        degrees = table.attrs.get("degrees") if degrees is None else degrees
        if degrees is None:
            degrees = _looks_like_degrees(shapely.get_coordinates(shapes))
        if degrees and np.abs(shapely.get_coordinates(shapes)[:, 1]).max() > 90:
            raise ValueError(
                "A latitude lies beyond 90. Give the longitude first, or pass degrees=False."
            )
        names = [
            columns["counts"],
            columns["exposure"],
            *columns["covariates"],
            *columns["additive"],
        ]
        own = pd.DataFrame(
            {x: column_of(table, x).array for x in names if x is not None}, table.index
        )
        own = with_missing(own, missing, own.columns)
        _refuse_intervals(own[columns["counts"]])
        needed = own.drop(columns=columns["counts"])
        if columns["exposure"] is not None:  # A count that is missing needs none.
            is_needed = own[columns["counts"]].notna()
            needed[columns["exposure"]] = (
                needed[columns["exposure"]].astype(object).where(is_needed, 0)
            )
        is_complete = complete_rows(needed, needed.columns)
        atlas = cls(
            own[is_complete],
            shapely.to_wkt(shapes[is_complete], rounding_precision=-1).tolist(),
            num_incomplete=int(np.sum(~is_complete)),
            degrees=bool(degrees),
            **columns,
        )
        atlas._warn_of_overlaps()
        return atlas

    def _warn_of_overlaps(self) -> None:
        shapely, shapes = import_shapely(), self.shapes
        first, second = shapely.STRtree(shapes).query(shapes, "intersects")
        first, second = first[first < second], second[first < second]
        shared = shapely.area(shapely.intersection(shapes[first], shapes[second]))
        is_large = shared > MAX_OVERLAP * np.minimum(*shapely.area([shapes[first], shapes[second]]))
        if is_large.any():
            one, other = (self.table.index[x[is_large.argmax()]] for x in (first, second))
            warnings.warn(
                f"{is_large.sum():,} pair(s) of areas overlap, such as {one!r} and {other!r}. Their counts "
                "are taken as independent. If a case is in both, the bands are too narrow: drop one area.",
                stacklevel=4,
            )

    @functools.cached_property
    def _frame(self) -> tuple[Chart, np.ndarray, float, np.ndarray]:
        """The projection, and then the box's lower corner, its unit of length and its sides."""
        shapely = import_shapely()
        corners = shapely.get_coordinates(shapely.from_wkt(self.borders))
        chart = Chart.around(corners, 0, None) if self.degrees else Chart(np.zeros(2), None)
        low, sides = chart(corners).min(0), np.ptp(chart(corners), axis=0)
        if not sides.any():
            raise ValueError("All the areas lie at one point, so there is no map.")
        sides = np.maximum(sides, sides.max() / 20)
        return chart, low, (unit := np.sqrt(sides.prod())), sides / unit

    @property
    def unit(self) -> float:
        return self._frame[2]

    def project(self, points: np.ndarray) -> np.ndarray:
        chart, low, unit, _ = self._frame
        return (chart(points) - low) / unit

    def projected(self, shapes: np.ndarray) -> np.ndarray:
        shapely = import_shapely()
        return shapely.make_valid(shapely.transform(shapes, self.project))

    @functools.cached_property
    def shapes(self) -> np.ndarray:
        return self.projected(import_shapely().from_wkt(self.borders))

    def _require(self, holds: np.ndarray, name: Any, cure: str) -> None:
        if not holds.all():
            row = int(holds.argmin())
            raise ValueError(
                f'Column "{name}" has {self.table[name].iloc[row]} for the area '
                f"{self.table.index[row]!r}: {cure}"
            )

    @functools.cached_property
    def cases(self) -> np.ndarray:
        cases = as_numbers(self.counts, self.table[self.counts])
        self._require(
            np.isnan(cases) | ((cases >= 0) & (cases % 1 == 0)),
            self.counts,
            "give whole numbers from 0 up.",
        )
        if not np.nansum(cases):
            raise ValueError(
                f'Column "{self.counts}" holds no case at all, so there is no rate to map.'
            )
        return cases

    @functools.cached_property
    def exposures(self) -> np.ndarray:
        """By default each polygon's size, in km² for degrees. A missing count may lack its exposure too."""
        if self.exposure is None:
            sizes = import_shapely().area(self.shapes) * self.unit**2
            return np.where(sizes > 0, sizes, 1.0)
        found, is_gap = as_numbers(self.exposure, self.table[self.exposure]), np.isnan(self.cases)
        self._require(
            (found >= 0) | (is_gap & np.isnan(found)), self.exposure, "give an exposure from 0 up."
        )
        self._require(
            (found > 0) | ~(self.cases > 0),
            self.exposure,
            "an area with cases needs an exposure above 0.",
        )
        return np.nan_to_num(found)

    @property
    def crude_rate(self) -> float:
        return np.nansum(self.cases) / self.exposures[~np.isnan(self.cases)].sum()

    @functools.cached_property
    def design(self) -> Design:
        return Design.of(self.table[self.covariates])

    @functools.cached_property
    def x(self) -> np.ndarray:
        """Centred where the exposure is."""
        x = self.design.matrix(self.table)
        return x - self.exposures @ x / self.exposures.sum()

    @functools.cached_property
    def sources(self) -> np.ndarray:
        columns = [np.zeros((len(self.table), 0))]
        for name in self.additive:
            values = as_numbers(name, self.table[name])
            self._require(
                (values >= 0) & values.any(),
                name,
                "a covariate that adds to the rate must be 0 or more, and not all 0.",
            )
            columns.append(values[:, None] / np.average(values, weights=self.exposures))
        return np.hstack(columns)

    @functools.cached_property
    def arguments(self) -> tuple:
        expected = self.crude_rate * self.exposures
        return Areas(self.shapes), self.cases, expected, self.x, self.sources, self._frame[3]
