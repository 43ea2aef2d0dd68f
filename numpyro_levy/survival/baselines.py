"""One stratum's baseline hazards given the subjects' risks, and the curves that follow from them.

Under a gamma process prior the posterior hazard has independent pieces: a gamma variable between two
observed times, and a jump at each failure (Kalbfleisch 1978). Tied failures are taken one after
another, each with their mean risk, as Efron (1977) does. So with equal risks the means tend to the
Kaplan-Meier and Aalen-Johansen estimates.
It is NumPy, since every stratum has a size of its own, which JAX would compile anew.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

BATCH_SIZE = 2**21
# Between log risks this far apart, a cubic errs by about a part in a million.
LATTICE_STEP = 0.125
# Each cell between two inspections is drawn in this many parts.
PARTS_OF_A_CELL = 8
# The most by which the prior expects the log survival of a subject of this risk to drop in one interval.
MOST_DROP, HIGH_RISK = 0.1, 10.0
# Later intervals matter less, and each may be wider than the last by this share.
WIDENING = 0.02


class Lifetimes(NamedTuple):
    times: np.ndarray
    # From 0, or -1 for a censored time.
    causes: np.ndarray
    entry: np.ndarray

    def take(self, rows: np.ndarray) -> "Lifetimes":
        return Lifetimes(*(column[rows] for column in self))


def _running(terms: np.ndarray) -> np.ndarray:
    """The sums of the first 0, 1, 2… terms along the last axis."""
    return np.concatenate([np.zeros((*terms.shape[:-1], 1)), np.cumsum(terms, -1)], -1)


def _further_knots(rate: float, concentration: float, end: float) -> np.ndarray:
    """A curve is drawn as one step in each interval, so none may expect more than a small drop."""
    step = MOST_DROP / (rate * concentration * np.log1p(HIGH_RISK / concentration))
    count = np.log1p(WIDENING * end / step) / np.log1p(WIDENING)
    return step * np.expm1(np.arange(1, count) * np.log1p(WIDENING)) / WIDENING


class HazardTimeline:
    """The pieces in order of time. Each is an interval for one cause, or one failure.

    The means also take risks with a first axis of draws, and then answer for each.
    """

    def __init__(self, data: Lifetimes, rates: np.ndarray, concentration: float, grid: np.ndarray):
        self.concentration = concentration
        self.order = np.lexsort((data.causes, data.causes < 0, data.times))
        self.entry_order = np.argsort(data.entry)
        times = data.times[self.order]
        causes = data.causes[self.order]
        count = len(rates)
        further = _further_knots(rates.sum(), concentration, max(times.max(), grid.max(initial=0)))
        knots = np.unique(np.r_[0.0, times, data.entry, grid, further])
        failures = np.flatnonzero(causes >= 0)
        ends = np.repeat(knots[1:], count)
        order = np.argsort(np.r_[ends, times[failures]], kind="stable")

        def pieces(of_intervals: np.ndarray, of_failures: np.ndarray) -> np.ndarray:
            return np.r_[of_intervals, of_failures][order]

        self.ends = pieces(ends, times[failures])
        self.starts = pieces(np.repeat(knots[:-1], count), times[failures])
        self.causes = pieces(np.tile(np.arange(count), len(knots) - 1), causes[failures])
        self.is_jump = order >= len(ends)
        self.shapes = concentration * rates[self.causes] * (self.ends - self.starts)
        # Those at risk are the subjects from this one on, less those who have yet to enter.
        self.first = pieces(np.searchsorted(times, ends), failures)
        self.entered = np.searchsorted(data.entry[self.entry_order], np.maximum(self.ends, 1e-300))
        self.failing = self.order[failures]
        _, self.first_tied, self.num_tied = np.unique(
            times[failures], return_index=True, return_counts=True
        )
        self.places = np.searchsorted(self.ends, grid, "right")

    def rates(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From risks shaped causes by subjects: each piece's rate after it, and before it."""

        def from_the_end(order: np.ndarray) -> np.ndarray:
            return _running(risks[..., order[::-1]])[..., ::-1]

        waiting = from_the_end(self.entry_order)
        risks = risks.copy()
        tied = np.add.reduceat(risks[..., self.failing], self.first_tied, -1)
        risks[..., self.failing] = (tied / self.num_tied).repeat(self.num_tied, -1)
        after = from_the_end(self.order)[..., self.causes, self.first + self.is_jump]
        after = self.concentration + np.maximum(after - waiting[..., self.causes, self.entered], 0)
        own = risks[..., self.causes, self.order[np.minimum(self.first, len(self.order) - 1)]]
        return after, after + own

    def mean_drops(self, risks: np.ndarray, new: np.ndarray) -> np.ndarray:
        """-log of the mean probability that each new subject outlives each piece: subjects by pieces."""
        low, high = (x[..., None, :] for x in self.rates(risks))
        own = new.mT[..., self.causes]
        drops = self.shapes * np.log1p(own / low)
        at = self.is_jump
        width = (high - low)[..., at]
        low = low[..., at]
        drops[..., at] = np.log(np.log1p(width / low) / np.log1p(width / (low + own[..., at])))
        return drops

    def draw_drops(
        self, rng: np.random.Generator, risks: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """The same for one draw of the hazards. A jump is exponential with a log-uniform rate."""
        low, high = self.rates(risks)
        rates = np.where(self.is_jump, low * (high / low) ** rng.random(len(low)), low)
        return new.T[:, self.causes] * rng.gamma(np.where(self.is_jump, 1.0, self.shapes)) / rates

    def batches(self, num_subjects: int) -> list[np.ndarray]:
        return np.array_split(
            np.arange(num_subjects), 1 + num_subjects * len(self.ends) // BATCH_SIZE
        )

    def mean_survival(self, risks: np.ndarray, new_logs: np.ndarray) -> np.ndarray:
        """Subjects by times.

        The hazard over the risk is smooth in the log risk, and is read off a lattice.
        """
        total = np.zeros(())
        causes = np.arange(risks.shape[-2])
        for cause in causes:
            logs = new_logs[..., cause, :]
            below = np.floor(logs / LATTICE_STEP)
            nodes, places = np.unique(np.add.outer(np.arange(-1, 3), below), return_inverse=True)
            own = np.exp(LATTICE_STEP * nodes)
            drops = self.mean_drops(risks, np.outer(causes == cause, own))
            table = _running(drops)[..., self.places] / own[:, None]
            u = logs / LATTICE_STEP - below
            cubic = [
                -u * (u - 1) * (u - 2) / 3,
                (u * u - 1) * (u - 2),
                -u * (u + 1) * (u - 2),
                u * (u * u - 1) / 3,
            ]
            for weight, rows in zip(cubic, places.reshape(4, *logs.shape, 1), strict=True):
                total = total + (np.exp(logs) * weight / 2)[..., None] * np.take_along_axis(
                    table, rows, -2
                )
        return np.exp(-total)

    def mean_incidence(self, risks: np.ndarray, new_logs: np.ndarray, cause: int) -> np.ndarray:
        if risks.shape[-2] == 1:
            return 1 - self.mean_survival(risks, new_logs)
        each = (
            self.mean_drops(risks, np.exp(new_logs[..., some]))
            for some in self.batches(new_logs.shape[-1])
        )
        return np.concatenate([self.incidence(drops, cause) for drops in each], -2)

    def survival(self, drops: np.ndarray) -> np.ndarray:
        return np.exp(-_running(drops)[:, self.places])

    def incidence(self, drops: np.ndarray, cause: int) -> np.ndarray:
        chances = np.exp(drops - np.cumsum(drops, -1)) * -np.expm1(-drops) * (self.causes == cause)
        return _running(chances)[..., self.places]

    def area(self, rng: np.random.Generator, drops: np.ndarray) -> np.ndarray:
        """Under each curve, up to the grid's times. An interval's drop falls at one random place."""
        widths = np.diff(self.ends, prepend=0.0)
        totals = np.cumsum(drops, 1)
        last = np.minimum(np.arange(len(widths)) + self.causes.max(), len(widths) - 1)
        shares = rng.random(len(widths))
        heights = shares * np.exp(drops - totals) + (1 - shares) * np.exp(-totals[:, last])
        return _running(widths * heights)[:, self.places]

    def lifetimes(self, drops: np.ndarray, levels: Any, last_rates: np.ndarray) -> np.ndarray:
        """Where each subject's summed drops reach its level. Past the pieces they rise at `last_rates`."""
        totals = np.cumsum(drops, 1)
        each = np.arange(len(drops))
        piece = np.minimum((totals < levels[:, None]).sum(1), drops.shape[1] - 1)
        left = totals[each, piece] - levels
        share = np.clip(left / np.maximum(drops[each, piece], 1e-300), 0, 1)
        within = self.ends[piece] - share * (self.ends - self.starts)[piece]
        return np.where(left >= 0, within, self.ends[-1] - left / last_rates)


class InspectedTimeline(HazardTimeline):
    """The same where a draw holds the hazard's increments over cells, which stand for the `risks`.

    No data say how an increment is spread within its cell, so there the gamma process keeps its
    prior, a Dirichlet process. A cell that holds further inspections has a constant hazard.
    """

    def __init__(
        self, knots: np.ndarray, is_even: np.ndarray, rate: float, concentration: float, grid: Any
    ):
        self.concentration = concentration
        parts = np.linspace(knots[:-1], knots[1:], PARTS_OF_A_CELL + 1)
        beyond = _further_knots(rate, concentration, max(np.max(grid, initial=0) - knots[-1], 0))
        times = np.unique(np.r_[parts.ravel(), grid, knots[-1] + beyond])
        self.starts = times[:-1]
        self.ends = times[1:]
        self.causes = np.zeros(len(times) - 1, int)
        self.places = np.searchsorted(self.ends, grid, "right")
        self.shapes = concentration * rate * np.diff(times)
        # The pieces after these lie beyond the last inspection.
        self.cells = np.searchsorted(knots, self.ends[self.ends <= knots[-1]]) - 1
        widths = np.diff(knots)[self.cells]
        self.cell_shapes = concentration * rate * widths
        self.is_even = is_even[self.cells]
        self.passed = (self.ends[: len(widths)] - knots[self.cells]) / widths
        self.firsts = np.searchsorted(self.cells, np.arange(len(knots) - 1))

    def _by_piece(self, since_knot: np.ndarray) -> np.ndarray:
        drops = np.diff(since_knot, prepend=0.0)
        drops[..., self.firsts] = since_knot[..., self.firsts]
        return drops

    def mean_drops(self, risks: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = new.mT * risks[..., self.cells]
        drops = whole * self.passed
        at = ~self.is_even & (self.passed < 1)
        shapes = self.cell_shapes[at]
        outliving = special.hyp1f1(
            shapes * self.passed[at], shapes, -np.minimum(whole[..., at], 1e6)
        )
        drops[..., at] = -np.log(np.maximum(outliving, 1e-300))
        beyond = self.shapes[len(self.cells) :] * np.log1p(new.mT / self.concentration)
        beyond = np.broadcast_to(beyond, (*drops.shape[:-1], beyond.shape[-1]))
        return np.concatenate([self._by_piece(drops), beyond], -1)

    def draw_drops(
        self, rng: np.random.Generator, risks: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        # Gamma variables of such small shapes are 0 in floats, and their logarithms are not.
        logs = (
            np.log(rng.gamma(1 + self.shapes))
            - rng.exponential(size=len(self.shapes)) / self.shapes
        )
        within, beyond = np.split(logs, [len(self.cells)])
        weights = np.exp(within - np.maximum.reduceat(within, self.firsts)[self.cells])
        shares = weights / np.bincount(self.cells, weights)[self.cells]
        shares = np.where(self.is_even, self._by_piece(self.passed), shares)
        return new.T * np.r_[shares * risks[0, self.cells], np.exp(beyond) / self.concentration]
