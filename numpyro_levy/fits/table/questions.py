"""The distribution of one column given the others, in the column's own units."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy.mixtures.components import Cell, Components
from numpyro_levy.preprocess.columns import Column

# Halvings of a bracket on the scale of arcsinh, which resolve a quantile to about 10 digits.
BISECTIONS = 40
BRACKET = 40.0
# The Gauss-Hermite rule for the mean of a warped number.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# Quantiles are found for as many rows at a time as have this many components in all.
QUANTILE_WORK = 2**18


class Question(NamedTuple):
    """One column of some rows, given their other cells. Answers begin with the axes draws by rows."""

    components: Components
    column: Column
    # The column's place in a row, and that of the indicator of its masses if it has any.
    place: int
    indicator: int | None
    rows: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(
        cls, components: Components, columns: list[Column], place: int, given: tuple
    ) -> "Question":
        column = columns[place]
        rows = given[0].copy()
        indicator = columns.index(column.indicator) if column.masses else None
        rows[:, place] = np.nan
        if indicator is not None:
            rows[:, indicator] = 0
        return cls(components, column, place, indicator, rows, given[1])

    def _by_piece(
        self, shape: tuple[int, ...], answer: Callable[[np.ndarray, Cell, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """answer(memberships, cell, the rows' indices) for the continuous part of the distribution."""
        found = np.empty((len(self.components.log_weights), len(self.rows), *shape))
        for draws, index, piece in self.components.pieces(self.rows):
            weights = piece.memberships(self.rows[index], self.groups[index])
            found[draws, index] = answer(weights, piece.cell(self.place, self.rows[index]), index)
        return found

    def chances(self) -> np.ndarray:
        """Of each level of a category. For a number, of its continuous part and of each mass."""
        place = self.indicator if self.column.is_numeric else self.place
        if place is None:
            return np.ones((len(self.components.log_weights), len(self.rows), 1))
        rows = self.rows.copy()
        size = self.components.chances[place - self.components.num_numbers]
        rows[:, place] = np.nan
        found = np.empty((len(size), len(rows), size.shape[-1]))
        for draws, index, piece in self.components.pieces(rows):
            found[draws, index] = piece.level_chances(place, rows[index], self.groups[index])
        return found

    def means(self, chances: np.ndarray) -> np.ndarray:
        """Given the :meth:`chances`, which are costly."""
        column = self.column

        def mean(weights: np.ndarray, cell: Cell, _: np.ndarray) -> np.ndarray:
            if column.kind == "number":
                return column.unstandardize((weights * cell.loc).sum(1))
            # Rounding a count down is a step function, which a quadrature rule would follow badly.
            half = 0.5 * (column.kind == "count")
            smooth = dataclasses.replace(column, kind="positive", limits=(0, column.limits[1]))
            smooth = smooth if half else column
            each = sum(
                weight * np.maximum(smooth.unstandardize(cell.loc + node * cell.scale) - half, 0)
                for node, weight in zip(NODES, NODE_WEIGHTS / NODE_WEIGHTS.sum(), strict=True)
            )
            return np.clip((weights * each).sum(1), *column.limits)

        return chances[..., 0] * self._by_piece((), mean) + chances[..., 1:] @ column.masses

    def _over_grid(self, grid: np.ndarray, term: Callable[[Cell, Any], np.ndarray]) -> np.ndarray:
        def answer(weights: np.ndarray, cell: Cell, index: np.ndarray) -> np.ndarray:
            found = np.empty((len(weights), len(index), len(grid)))
            for place, value in enumerate(grid):
                found[..., place] = (weights * term(cell, value)).sum(1)
            return found

        return self._by_piece(grid.shape, answer)

    def distribution(self, grid: np.ndarray) -> np.ndarray:
        """The distribution function, with the grid on a last axis."""
        column = self.column
        chances = self.chances()
        ends = column.standardize(np.floor(grid) + 1 if column.kind == "count" else grid)
        below = np.array(column.masses)[:, None] <= grid
        return chances[..., :1] * self._over_grid(ends, Cell.cdf) + chances[..., 1:] @ below

    def densities(self, grid: np.ndarray) -> np.ndarray:
        """With the grid on a last axis. At a count or a point mass it is a probability."""
        column = self.column
        if column.kind == "count":
            return column.is_possible(grid) * (
                self.distribution(grid) - self.distribution(grid - 1)
            )
        points = column.standardize(grid)
        chances = self.chances()
        found = self._over_grid(points, lambda cell, x: np.exp(cell.log_density(x)))
        slopes = np.exp(np.where(np.isinf(points), -np.inf, column.log_slope(grid)))
        is_mass = np.array(column.masses)[:, None] == grid
        return chances[..., :1] * found * slopes * ~is_mass.any(0) + chances[..., 1:] @ is_mass

    def quantiles(self, levels: np.ndarray, pooled: bool) -> np.ndarray:
        """With the levels on a last axis. If `pooled`, those of the mean distribution, as a single draw."""
        components = self.components
        column = self.column
        chances = self.chances()
        found = np.empty((1 if pooled else len(chances), len(self.rows), len(levels)))
        size = max(QUANTILE_WORK // components.log_weights[..., 0].size, 1)
        masses = np.array(column.masses)
        mass_places = column.standardize(masses)
        for alike in components.patterns(self.rows):
            for index in np.array_split(alike, -(-len(alike) // size)):
                rows = self.rows[index]
                own = chances[:, index]
                weights = components.memberships(rows, self.groups[index]) * own[:, None, :, 0]
                cell = components.cell(self.place, rows)
                for which, level in enumerate(levels):
                    centre = np.zeros((len(found), len(index)))
                    step = BRACKET
                    for _ in range(BISECTIONS):
                        point = np.sinh(centre)
                        step = step / 2
                        below = (weights * cell.cdf(point[:, None])).sum(1)
                        below += (own[..., 1:] * (mass_places <= point[..., None])).sum(-1)
                        centre += np.where(
                            (below.mean(0) if pooled else below) < level, step, -step
                        )
                    numbers = column.unstandardize(np.sinh(centre))
                    for mass, place in zip(masses, np.arcsinh(mass_places), strict=True):
                        is_on = np.abs(centre - np.clip(place, -BRACKET, BRACKET)) < 1e-6
                        numbers = np.where(is_on, mass, numbers)
                    found[:, index, which] = numbers
        return found


def log_densities(
    components: Components, columns: list[Column], numbers: dict[int, np.ndarray], given: tuple
) -> np.ndarray:
    """Of each row's seen cells: draws by rows. `numbers` holds the numeric cells by their place.

    A count contributes the probability of its interval, given the other kinds and the counts before it.
    """
    intervals = {
        place: columns[place].standardize(np.array([cells, cells + 1]))
        for place, cells in numbers.items()
        if columns[place].kind == "count"
    }
    found = components.log_density(given[0], given[1], intervals)
    for place, cells in numbers.items():
        column = columns[place]
        is_seen = ~np.isnan(given[0][:, place])
        if place not in intervals:
            found[:, is_seen] += column.log_slope(cells[is_seen])
        found[:, ~column.is_possible(cells)] = -np.inf
    return found
