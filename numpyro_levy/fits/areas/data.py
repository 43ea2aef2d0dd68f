"""A table of areas: its borders on a map of size 1, its counts and its covariates."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import note
from numpyro_levy.fields.areas import Areas, as_polygons
from numpyro_levy.fields.window import import_shapely
from numpyro_levy.files.frames import as_frame
from numpyro_levy.fits.family import fields_of
from numpyro_levy.preprocess.columns import as_numbers
from numpyro_levy.preprocess.coordinates import Chart, as_map, converted, crs_of, system_of
from numpyro_levy.preprocess.design import Design, column_of, columns_of
from numpyro_levy.preprocess.missing import complete_rows, with_missing
from numpyro_levy.preprocess.roles import named_rows
from numpyro_levy.preprocess.suppressed import count_ranges

MAX_AREAS = 20_000
# Borders that were simplified overlap a little. More than this share of an area gets a warning.
MAX_OVERLAP = 0.05


def _geometry_of(table: pd.DataFrame, geometry: Any) -> Any:
    """A map of points has its geometry in its first two columns."""
    is_of_points = isinstance(geometry, str) and geometry not in table and "crs" in table.attrs
    return list(table.columns[:2]) if is_of_points else geometry


def name_column(table: pd.DataFrame) -> Any:
    """In a map's file, the first column of distinct texts names the areas."""
    if "crs" not in table.attrs or table.index.name is not None:
        return None
    texts = (
        name
        for name, x in table.items()
        if name != "geometry" and all(isinstance(cell, str) for cell in x)
    )
    return next((name for name in texts if table[name].is_unique), None)


def borders_in(table: pd.DataFrame, geometry: Any) -> np.ndarray:
    geometry = _geometry_of(table, geometry)
    if not isinstance(geometry, list | tuple):
        return as_polygons(column_of(table, geometry))
    cells = np.column_stack([as_numbers(name, column_of(table, name)) for name in geometry])
    if cells.shape[1] != 2:
        raise ValueError(f"geometry = {geometry}: give two columns, with every area's centroid.")
    if (is_empty := np.isnan(cells).any(1)).any():
        area = table.index[is_empty.argmax()]
        raise ValueError(
            f"Area {area} has no centroid in {geometry}: give it one, or leave it out."
        )
    return as_polygons(pd.Series(import_shapely().points(cells), table.index))


def needed_cells(table: pd.DataFrame, counts: Any, exposure: Any) -> pd.DataFrame:
    """An area with a missing value among these is left out. A count that is missing needs no exposure."""
    needed = table.drop(columns=counts)
    if exposure is not None:
        needed[exposure] = needed[exposure].astype(object).where(table[counts].notna(), 0)
    return needed


@dataclasses.dataclass(frozen=True)
class Atlas:
    """All that a fit of areas holds besides its draws. The borders are well-known text."""

    table: pd.DataFrame
    borders: list[str]
    counts: Any
    exposure: Any
    covariates: list[Any]
    additive: list[Any]
    degrees: bool
    # The borders' reference system, if it is known.
    crs: str | None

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
        shapely = import_shapely()
        table = as_frame(as_map(source))
        if id is None and not isinstance(source, pd.DataFrame):
            id = name_column(table)
        table = named_rows(table, id)
        if not 1 < len(table) <= MAX_AREAS:
            raise ValueError(f"The table has {len(table):,} areas: give from 2 to {MAX_AREAS:,}.")
        shapes = borders_in(table, geometry)
        geometry = _geometry_of(table, geometry)
        axes = list(geometry) if isinstance(geometry, list | tuple) else ["x", "y"]
        crs, longitude = system_of(shapely.get_coordinates(shapes), axes, crs_of(table), degrees)
        shapes = shapely.transform(shapes, np.fliplr) if longitude else shapes
        names = [
            columns["counts"],
            columns["exposure"],
            *columns["covariates"],
            *columns["additive"],
        ]
        own = columns_of(table, (x for x in names if x is not None))
        own = with_missing(own, missing, own.columns)
        needed = needed_cells(own, columns["counts"], columns["exposure"])
        is_complete = complete_rows(needed, needed.columns)
        atlas = cls(
            own[is_complete],
            shapely.to_wkt(shapes[is_complete], rounding_precision=-1).tolist(),
            degrees=longitude is not None,
            crs=crs,
            **columns,
        )
        atlas._warn_of_overlaps()
        return atlas

    def contents(self) -> dict[str, Any]:
        return fields_of(self) | {
            "borders": np.frombuffer("\n".join(self.borders).encode(), np.uint8)
        }

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Atlas":
        return cls(**contents | {"borders": contents["borders"].tobytes().decode().split("\n")})

    def _warn_of_overlaps(self) -> None:
        shapely = import_shapely()
        shapes = self.shapes
        first, second = shapely.STRtree(shapes).query(shapes, "intersects")
        first, second = first[first < second], second[first < second]
        shared = shapely.area(shapely.intersection(shapes[first], shapes[second]))
        is_large = shared > MAX_OVERLAP * np.minimum(*shapely.area([shapes[first], shapes[second]]))
        if is_large.any():
            one, other = (self.table.index[x[is_large.argmax()]] for x in (first, second))
            note(
                f"Some areas overlap, such as {one!r} and {other!r}, and their counts are "
                "taken as independent.",
                "If a case is in both, the intervals are too narrow: drop one area.",
            )

    @functools.cached_property
    def _frame(self) -> tuple[Chart, np.ndarray, float, np.ndarray]:
        """The projection, and then the box's lower corner, its unit of length and its sides."""
        shapely = import_shapely()
        corners = shapely.get_coordinates(shapely.from_wkt(self.borders))
        chart = Chart.around(corners, 0, None) if self.degrees else Chart(np.zeros(2), None)
        low = chart(corners).min(0)
        sides = np.ptp(chart(corners), axis=0)
        if not sides.any():
            raise ValueError("All the areas lie at one point, so there is no map.")
        sides = np.maximum(sides, sides.max() / 20)
        return chart, low, (unit := np.sqrt(sides.prod())), sides / unit

    @property
    def unit(self) -> float:
        return self._frame[2]

    @property
    def sides(self) -> np.ndarray:
        return self._frame[3]

    def project(self, points: np.ndarray) -> np.ndarray:
        chart, low, unit, _ = self._frame
        return (chart(points) - low) / unit

    def projected(self, shapes: np.ndarray, crs: str | None = None) -> np.ndarray:
        shapely = import_shapely()
        shapes = shapely.transform(shapes, lambda corners: converted(corners, crs, self.crs))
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
    def widths(self) -> np.ndarray:
        """How far above its value in `cases` each count may lie."""
        return count_ranges(self.table[self.counts])[1]

    @functools.cached_property
    def cases(self) -> np.ndarray:
        cases = count_ranges(self.table[self.counts])[0]
        self._require(
            np.isnan(cases) | ((cases >= 0) & (cases % 1 == 0)),
            self.counts,
            "give whole numbers from 0 up.",
        )
        if not np.nansum(cases + self.widths):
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
        found = as_numbers(self.exposure, self.table[self.exposure])
        is_gap = np.isnan(self.cases)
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
        """A suppressed count stands at the middle of its range. It only centres the prior."""
        return np.nansum(self.cases + self.widths / 2) / self.exposures[~np.isnan(self.cases)].sum()

    @property
    def expected(self) -> np.ndarray:
        return self.crude_rate * self.exposures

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
        return Areas(self.shapes), self.cases, self.expected, self.x, self.sources, self.sides
