"""A fit's draws as mixture components on the host, to be conditioned on any cells of a row.

It is NumPy in double precision: each pattern of gaps has its own shapes, which JAX would compile
anew, and log densities far from the data need the digits.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# Draws are processed together until their arrays have about this many entries.
CHUNK_ENTRIES = 2**19
NEGLIGIBLE = 1e-10


def log_sum_exp(logs: np.ndarray, axis: int) -> np.ndarray:
    """SciPy's is several times slower, and this is most of the work."""
    top = np.maximum(logs.max(axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)


def _log_student(distance: np.ndarray, freedom: np.ndarray, size: int) -> np.ndarray:
    """The standard density at a squared distance. Component 0 is Student's t, and the rest normal."""
    logs = -0.5 * (distance + size * np.log(2 * np.pi))
    half = (freedom + size) / 2
    height = (
        special.gammaln(half) - special.gammaln(freedom / 2) - size / 2 * np.log(np.pi * freedom)
    )
    logs[:, 0] = height - half * np.log1p(distance[:, 0] / freedom)
    return logs


class Cell(NamedTuple):
    """One number's law given a row's seen cells, under each component: draws by components by rows."""

    loc: np.ndarray
    scale: np.ndarray
    # Of component 0, for each draw.
    freedom: np.ndarray

    def log_density(self, value: float | np.ndarray) -> np.ndarray:
        distance = ((value - self.loc) / self.scale) ** 2
        return _log_student(distance, self.freedom[:, None], 1) - np.log(self.scale)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        standard = (value - self.loc) / self.scale
        found = special.ndtr(standard)
        found[:, 0] = special.stdtr(self.freedom[:, None], standard[:, 0])
        return found

    def chance(self, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Of each row's interval, under the components with these weights: draws by rows."""

        def between(cdf: Any, loc: np.ndarray, scale: np.ndarray, rows: Any) -> np.ndarray:
            # In the upper tail the mirrored interval keeps its digits.
            scale = np.where(low[rows] > loc, -scale, scale)
            return np.abs(cdf((high[rows] - loc) / scale) - cdf((low[rows] - loc) / scale))

        loc, scale = np.broadcast_arrays(self.loc, self.scale)
        student = functools.partial(special.stdtr, self.freedom[:, None])
        found = weights[:, 0] * between(student, loc[:, 0], scale[:, 0], slice(None))
        # Most components are far from a row, and could not change its last digits.
        draws, others, rows = np.nonzero(weights[:, 1:] > NEGLIGIBLE * found[:, None])
        at = (draws, others + 1, rows)
        np.add.at(
            found, (draws, rows), weights[at] * between(special.ndtr, loc[at], scale[at], rows)
        )
        return found


class NormalBlock(NamedTuple):
    """Numbers that are jointly normal within a cluster."""

    columns: np.ndarray
    loc: np.ndarray
    # The inverse of the covariance's Cholesky factor.
    whitener: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(
        cls, columns: np.ndarray, loc: np.ndarray, covariance: np.ndarray, freedom: np.ndarray
    ) -> "NormalBlock":
        return cls(columns, loc, _inverse(np.linalg.cholesky(covariance)), freedom)

    # Their `numbers` are draws by columns by rows, with one draw if it stands for all.

    def _complete(self, numbers: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows' squared distances, and the gaps' expected deviations and their precision.

        Only a matrix of the gaps' size is inverted, and most rows have few.
        """
        cells, known = numbers[:, self.columns[seen]], self.whitener[..., seen]
        if len(self.columns) == 1 and seen.all():
            white = known * (cells[:, None] - self.loc[..., None])
        else:
            stacked = known.reshape(len(known), np.prod(known.shape[1:3]), cells.shape[1])
            white = (stacked @ cells).reshape(*known.shape[:-1], -1)
            white -= known @ self.loc[..., seen, None]
        unknown = self.whitener[..., ~seen]
        precision, deviations = unknown.mT @ unknown, white[:, :, :0]
        if not seen.all():
            deviations = -_inverse(precision) @ (unknown.mT @ white)
            white += unknown @ deviations
        return np.einsum("skin,skin->skn", white, white), deviations, precision

    def log_density(self, numbers: np.ndarray, seen: np.ndarray) -> np.ndarray:
        distances, _, precision = self._complete(numbers, seen)
        height = np.log(np.diagonal(self.whitener, 0, -2, -1)).sum(-1)
        height -= np.linalg.slogdet(precision)[1] / 2
        return _log_student(distances, self.freedom[:, None], seen.sum()) + height[..., None]

    def given(self, numbers: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """The unseen cells' centres and covariance, what scales that for each row, and the freedom."""
        distances, deviations, precision = self._complete(numbers, seen)
        freedom, stretch = self.freedom + seen.sum(), np.ones_like(distances)
        stretch[:, 0] = (self.freedom[:, None] + distances[:, 0]) / freedom[:, None]
        return self.loc[..., ~seen, None] + deviations, _inverse(precision), stretch, freedom

    def in_turn(
        self, numbers: np.ndarray, seen: np.ndarray, later: np.ndarray
    ) -> Iterator[tuple[int, Cell]]:
        """Each `later` column's law, given the seen cells and the later ones before it."""
        loc, covariance, stretch, freedom = self.given(numbers, seen)
        own, columns = later[~seen], self.columns[later]
        factor = np.linalg.cholesky(covariance[..., own, :][..., own])
        white = _inverse(factor) @ (numbers[:, None, columns] - loc[:, :, own])
        for at, column in enumerate(columns):
            scale = factor[..., at, at, None]
            centre = numbers[:, None, column] - scale * white[:, :, at]
            yield column, Cell(centre, scale * np.sqrt(stretch), freedom)
            spread = freedom[:, None] * stretch[:, 0] + white[:, 0, at] ** 2
            freedom = freedom + 1
            stretch[:, 0] = spread / freedom[:, None]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


class Components(NamedTuple):
    """Component 0 is the remainder, and the others are the atoms from the heaviest down."""

    # Draws by components by groups. The last group is a new one.
    log_weights: np.ndarray
    blocks: list[NormalBlock]
    # For each categorical column, draws by components by levels.
    chances: list[np.ndarray]
    # What the levels add to the numbers: draws by the first categories by levels by numbers.
    shifts: np.ndarray | None = None

    @property
    def num_numbers(self) -> int:
        return sum(len(block.columns) for block in self.blocks)

    def take(self, draws: slice | np.ndarray) -> "Components":
        blocks = [
            NormalBlock(block.columns, *(part[draws] for part in block[1:]))
            for block in self.blocks
        ]
        shifts = None if self.shifts is None else self.shifts[draws]
        return Components(self.log_weights[draws], blocks, [x[draws] for x in self.chances], shifts)

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """What each row's seen categories add to its numbers: draws by numbers by rows."""
        total = np.zeros((1, self.num_numbers, len(rows)))
        for which in range(0 if self.shifts is None else self.shifts.shape[1]):
            codes, shifts = rows[:, self.num_numbers + which], np.asarray(self.shifts)[:, which]
            total = total + shifts.swapaxes(1, 2)[..., np.nan_to_num(codes).astype(int)] * (
                codes >= 0
            )
        return total

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """The rows' numbers less their offsets, with any value in the gaps."""
        return np.nan_to_num(rows[:, : self.num_numbers].T) - self.offsets(rows)

    def is_shifting(self, column: int) -> bool:
        return self.shifts is not None and 0 <= column - self.num_numbers < self.shifts.shape[1]

    def level_chances(self, column: int, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """For one piece, in which that category is a gap: draws by rows by levels."""
        chances = self.chances[column - self.num_numbers]
        if not self.is_shifting(column) or np.isnan(rows[:, : self.num_numbers]).all():
            return self.memberships(rows, groups).swapaxes(1, 2) @ chances
        trial, logs = rows.copy(), []
        for level in range(chances.shape[-1]):
            trial[:, column] = level
            logs.append(log_sum_exp(self.log_joint(trial, groups), 1))
        return special.softmax(np.stack(logs, -1), -1)

    @property
    def _vector(self) -> list[int]:
        return [
            column for block in self.blocks if len(block.columns) > 1 for column in block.columns
        ]

    def patterns(self, rows: np.ndarray) -> list[np.ndarray]:
        """The indices of the rows that have the same gaps in their vector."""
        codes = np.isnan(rows[:, self._vector]) @ (
            1 << np.arange(len(self._vector), dtype=np.int64)[::-1]
        )
        order = np.argsort(codes, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(rows) else []

    def pieces(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray, "Components"]]:
        """Some draws and some rows at a time. The rows of a piece have the same gaps in their vector."""
        vector = self._vector
        per_row = self.log_weights.shape[1] * max(len(vector), 1)
        for alike in self.patterns(rows):
            for index in np.array_split(alike, -(-len(alike) * per_row // CHUNK_ENTRIES)):
                step = max(CHUNK_ENTRIES // (per_row * max(len(index), len(vector))), 1)
                for start in range(0, len(self.log_weights), step):
                    yield slice(start, start + step), index, self.take(slice(start, start + step))

    def log_joint(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Of each component and the seen cells of one piece's rows: draws by components by rows."""
        logs, is_gap = self.log_weights[..., groups], np.isnan(rows)
        numbers = self.numbers(rows)
        for block in self.blocks:
            if len(block.columns) == 1:
                found = block.log_density(numbers, np.ones(1, bool))
                logs += np.where(is_gap[:, block.columns[0]], 0.0, found)
            elif (seen := ~is_gap[0, block.columns]).any():
                logs += block.log_density(numbers, seen)
        for column, chances in enumerate(self.chances, self.num_numbers):
            codes = np.nan_to_num(rows[:, column]).astype(int)
            logs += np.where(is_gap[:, column], 0.0, np.log(chances)[..., codes])
        return logs

    def log_density(
        self, rows: np.ndarray, groups: np.ndarray, intervals: dict[int, np.ndarray] | None = None
    ) -> np.ndarray:
        """Draws by rows. A column with `intervals`, as lows and highs, contributes their chances.

        Each is given the other kinds of cell, and the values of such columns before it.
        """
        found, intervals = np.empty((len(self.log_weights), len(rows))), intervals or {}
        for draws, index, piece in self.pieces(rows):
            own = {column: ends[:, index] for column, ends in intervals.items()}
            found[draws, index] = piece._log_density(rows[index], groups[index], own)
        return found

    def _log_density(
        self, rows: np.ndarray, groups: np.ndarray, intervals: dict[int, np.ndarray]
    ) -> np.ndarray:
        is_gap, is_later = np.isnan(rows), np.isin(np.arange(rows.shape[1]), list(intervals))
        logs = self.log_joint(np.where(is_later, np.nan, rows), groups)
        found = total = log_sum_exp(logs, 1)
        numbers, offsets = self.numbers(rows), self.offsets(rows)[:, None]
        for block in self.blocks:
            is_known = ~is_gap[:, block.columns].all(0)
            later = is_known & is_later[block.columns]
            for column, cell in (
                block.in_turn(numbers, is_known & ~later, later) if later.any() else ()
            ):
                moved = cell._replace(loc=cell.loc + offsets[:, :, column])
                chances = moved.chance(np.exp(logs - total[:, None]), *intervals[column])
                is_seen = ~is_gap[:, column]
                found = found + np.where(
                    is_seen, np.log(np.maximum(chances, np.finfo(float).tiny)), 0
                )
                logs += is_seen * cell.log_density(numbers[:, None, column])
                total = log_sum_exp(logs, 1)
        return found

    def memberships(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """For one piece, the chance of each component given the seen cells."""
        logs = self.log_joint(rows, groups)
        return np.exp(logs - log_sum_exp(logs, 1)[:, None])

    def cell(self, column: int, rows: np.ndarray) -> Cell:
        """For one piece, in which that column is a gap."""
        block = next(block for block in self.blocks if column in block.columns)
        seen = ~np.isnan(rows[0, block.columns])
        loc, covariance, stretch, freedom = block.given(self.numbers(rows), seen)
        at = list(block.columns[~seen]).index(column)
        variance = np.maximum(covariance[..., at, at, None], 1e-300) * stretch
        return Cell(loc[:, :, at] + self.offsets(rows)[:, None, column], np.sqrt(variance), freedom)

    def fill(self, rng: np.random.Generator, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The rows with their gaps drawn jointly, under a single draw."""
        filled = rows.copy()
        for _, index, piece in self.pieces(rows):
            own, each = rows[index], np.arange(len(index))
            # The categories that shift the numbers come first, each given all cells before it.
            for column in filter(piece.is_shifting, range(rows.shape[1])):
                if (is_gap := np.isnan(own[:, column])).any():
                    chances = piece.level_chances(column, own[is_gap], groups[index][is_gap])
                    own[is_gap, column] = choose(rng, chances.swapaxes(1, 2))[0]
            chosen = choose(rng, piece.memberships(own, groups[index]))[0]
            drawn, numbers = own.copy(), piece.numbers(own)
            for block in piece.blocks:
                seen = ~np.isnan(own[0, block.columns]) & (len(block.columns) > 1)
                if not seen.all():
                    loc, covariance, stretch, freedom = (x[0] for x in block.given(numbers, seen))
                    values, vectors = np.linalg.eigh(covariance)
                    factors = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[chosen]
                    tails = np.where(chosen == 0, freedom / rng.chisquare(freedom, len(own)), 1.0)
                    noise = np.einsum("nij,nj->ni", factors, rng.normal(size=factors.shape[:2]))
                    spread = np.sqrt(stretch[chosen, each] * tails)[:, None]
                    drawn[:, block.columns[~seen]] = loc[chosen, :, each] + spread * noise
            drawn[:, : self.num_numbers] += piece.offsets(own)[0].T
            for column, chances in enumerate(piece.chances, self.num_numbers):
                drawn[:, column] = choose(rng, chances[:, chosen].swapaxes(1, 2))[0]
            filled[index] = np.where(np.isnan(own), drawn, own)
        return filled


def choose(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    """One index along the middle axis, for each draw and row."""
    totals = np.cumsum(chances, axis=1)
    return (totals < rng.uniform(size=totals[:, :1].shape) * totals[:, -1:]).sum(1)
