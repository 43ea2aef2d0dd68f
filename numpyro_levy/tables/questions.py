"""The law of one column given the others, on the standardised scale."""

from collections.abc import Callable

import numpy as np

from numpyro_levy.tables.components import Cell, Components

# Halvings of a bracket on the scale of arcsinh, which resolve a quantile to about 10 digits.
BISECTIONS = 40
BRACKET = 40.0


def _by_piece(
    components: Components,
    column: int,
    given: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
    answer: Callable[[Components, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """answer(piece, rows, memberships), as draws by rows by `shape`, with the column hidden."""
    rows, groups = given[0].copy(), given[1]
    rows[:, column] = np.nan
    found = np.empty((len(components.log_weights), len(rows), *shape))
    for draws, index, piece in components.pieces(rows):
        found[draws, index] = answer(
            piece, rows[index], piece.memberships(rows[index], groups[index])
        )
    return found


def category_chances(components: Components, column: int, given: tuple) -> np.ndarray:
    """Draws by rows by levels."""
    which = column - components.num_numbers
    shape = components.chances[which].shape[-1:]
    return _by_piece(
        components, column, given, shape, lambda p, _, w: w.swapaxes(1, 2) @ p.chances[which]
    )


def means(components: Components, column: int, given: tuple) -> np.ndarray:
    """Draws by rows."""
    return _by_piece(
        components, column, given, (), lambda p, rows, w: (w * p.cell(column, rows).loc).sum(1)
    )


def _over_grid(
    components: Components,
    column: int,
    given: tuple,
    grid: np.ndarray,
    term: Callable[[Cell, np.ndarray], np.ndarray],
) -> np.ndarray:
    def answer(piece: Components, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        cell, found = piece.cell(column, rows), np.empty((len(weights), len(rows), len(grid)))
        for place, value in enumerate(grid):
            found[..., place] = (weights * term(cell, value)).sum(1)
        return found

    return _by_piece(components, column, given, grid.shape, answer)


def densities(components: Components, column: int, given: tuple, grid: np.ndarray) -> np.ndarray:
    """Draws by rows by the grid."""
    return _over_grid(components, column, given, grid, lambda cell, x: np.exp(cell.log_density(x)))


def distribution(components: Components, column: int, given: tuple, grid: np.ndarray) -> np.ndarray:
    """Draws by rows by the grid."""
    return _over_grid(components, column, given, grid, Cell.cdf)


def quantiles(
    components: Components, column: int, given: tuple, levels: np.ndarray, pooled: bool
) -> np.ndarray:
    """Draws by rows by levels. If `pooled`, the quantiles of the mean law, as a single draw."""
    rows, groups = given[0].copy(), given[1]
    rows[:, column] = np.nan
    found = np.empty((1 if pooled else len(components.log_weights), len(rows), len(levels)))
    for row in range(len(rows)):
        own = rows[row : row + 1]
        weights, cell = (
            components.memberships(own, groups[row : row + 1]),
            components.cell(column, own),
        )
        centre, step = np.zeros((len(found), 1, len(levels))), BRACKET
        for _ in range(BISECTIONS):
            below = (weights * cell.cdf(np.sinh(centre))).sum(1, keepdims=True)
            step /= 2
            centre += np.where((below.mean(0) if pooled else below) < levels, step, -step)
        found[:, row] = np.sinh(centre[:, 0])
    return found
