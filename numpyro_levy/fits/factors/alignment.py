"""One list of factors from draws whose factors come in any order and with any sign."""

from typing import NamedTuple

import numpy as np

# Two draws' factors are the same one if their loadings have at least this cosine.
LEAST_COSINE = 0.6
ROUNDS = 3


def is_shared(loadings: np.ndarray, num_rows: int) -> np.ndarray:
    """Whether each factor correlates the columns by more than chance could: columns lie on axis -2.

    One that touches a single column is only more noise there. `loadings` are standardised.
    """
    squares = loadings**2
    correlations = squares.sum(-2) ** 2 - (squares**2).sum(-2)
    by_chance = 8 * np.log(loadings.shape[-2]) + 16 + 10 * np.count_nonzero(loadings, -2)
    return num_rows * correlations > by_chance


class Matching(NamedTuple):
    """Draws by factors: each factor's column in that draw, and its sign, which is 0 if it is absent."""

    places: np.ndarray
    signs: np.ndarray

    def arranged(self, draw: int, values: np.ndarray) -> np.ndarray:
        """From values that have the draw's own columns on their last axis."""
        return values[..., self.places[draw]] * self.signs[draw]

    def mean(self, loadings: np.ndarray) -> np.ndarray:
        total = sum(self.arranged(draw, x) for draw, x in enumerate(loadings))
        return total / np.maximum(np.abs(self.signs).sum(0), 1)

    def only(self, factors: np.ndarray) -> "Matching":
        return Matching(self.places[:, factors], self.signs[:, factors])


def _units(columns: np.ndarray) -> np.ndarray:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-30)


def _matched(loadings: np.ndarray, counted: np.ndarray, templates: np.ndarray) -> Matching:
    from scipy.optimize import linear_sum_assignment

    shape = (len(loadings), templates.shape[1])
    templates = _units(templates)
    found = Matching(np.zeros(shape, int), np.zeros(shape))
    for draw, own in enumerate(map(np.flatnonzero, counted)):
        cosines = templates.T @ _units(loadings[draw][:, own])
        factors, chosen = linear_sum_assignment(cosines**2, maximize=True)
        best = cosines[factors, chosen]
        found.places[draw, factors] = own[chosen]
        found.signs[draw, factors] = np.sign(best) * (np.abs(best) >= LEAST_COSINE)
    return found


def align(loadings: np.ndarray, counted: np.ndarray) -> Matching:
    """The factors that most draws have, from the largest down, each with mostly positive loadings."""
    sizes = counted.sum(1)
    # The first list is that of the draw, among a few, whose factors the others share most.
    candidates = np.linspace(0, len(sizes) - 1, 8).astype(int)
    step = max(len(sizes) // 40, 1)

    def agreement(draw: int) -> float:
        signs = _matched(loadings[::step], counted[::step], loadings[draw][:, counted[draw]]).signs
        return np.sum(np.abs(signs).mean(0) > 0.5)

    pivot = max(candidates, key=agreement)
    templates = loadings[pivot][:, counted[pivot]]
    for _ in range(ROUNDS):
        found = _matched(loadings, counted, templates)
        templates = found.mean(loadings)
    found = found._replace(signs=found.signs * np.where((templates**3).sum(0) < 0, -1, 1))
    order = np.argsort(-(templates**2).sum(0))
    return found.only(order[np.abs(found.signs).mean(0)[order] > 0.5])
