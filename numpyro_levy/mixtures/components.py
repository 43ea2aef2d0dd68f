"""A fit's draws as mixture components on the host, to be conditioned on any cells of a row.

It is NumPy in double precision: each pattern of missing values has its own shapes, which JAX would compile
anew, and log densities far from the data need the digits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

# Draws are processed together until their arrays have about this many entries.
CHUNK_ENTRIES = 2**19
# A component with less than this share of a probability is left out of it.
NEGLIGIBLE = 1e-8
# This many blocks are the independent columns of a wide table. Their squares are expanded into a
# matrix product, which keeps its digits for cells of up to this many standard deviations.
LEAST_BY_PRODUCT, MAX_BY_PRODUCT = 8, 1e3


def log_sum_exp(logs: np.ndarray, axis: int) -> np.ndarray:
    """SciPy's is several times slower, and this is most of the work."""
    top = np.maximum(logs.max(axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)


def _log_t(distance: np.ndarray, freedom: np.ndarray, size: int) -> np.ndarray:
    half = (freedom + size) / 2
    height = special.gammaln(half) - special.gammaln(freedom / 2)
    return height - size / 2 * np.log(np.pi * freedom) - half * np.log1p(distance / freedom)


def _log_student(distance: np.ndarray, freedom: np.ndarray, size: int) -> np.ndarray:
    """The standard density at a squared distance. Component 0 is Student's t, and the rest normal."""
    logs = -0.5 * distance
    logs -= size / 2 * np.log(2 * np.pi)
    logs[:, 0] = _log_t(distance[:, 0], freedom, size)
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


class Turn(NamedTuple):
    """One number given those before it, under each component: draws by components by rows."""

    # Its distance from its centre, in its own scales.
    white: np.ndarray
    scale: np.ndarray
    # Of component 0: what widens its squared scale for each draw and row, and each draw's freedom.
    stretch: np.ndarray
    freedom: np.ndarray

    def log_density(self) -> np.ndarray:
        distance = self.white**2
        distance[:, 0] /= self.stretch
        logs = _log_student(distance, self.freedom[:, None], 1)
        logs[:, 0] -= np.log(self.stretch) / 2
        logs -= np.log(self.scale)
        return logs

    def log_chance(self, logs: np.ndarray, ends: np.ndarray, top_after: np.ndarray) -> np.ndarray:
        """That each row's number lies within `ends` of its value, under the weights exp(logs).

        `top_after` is the largest weight times density, as a log. It tells how small the probability is,
        and so which components are too light to change it. Most are.
        """
        top = logs.max(1)
        size = logs.shape[2]
        least = np.fmin(top, top_after + np.log(ends[1])) + np.log(NEGLIGIBLE)
        places = np.flatnonzero(logs >= least[:, None])
        pairs, rows = np.divmod(places, size)
        draws, components = np.divmod(pairs, logs.shape[1])
        cells = draws * size + rows
        is_student = components == 0
        weights = np.exp(logs.take(places) - top.take(cells))
        white = self.white.take(places) + ends.take(rows, 1) / self.scale.take(pairs)
        # In the upper tail the mirrored interval keeps its digits.
        white *= np.where(white[0] > 0, -1, 1)
        below = special.ndtr(white)
        below[:, is_student] = special.stdtr(
            self.freedom[draws[is_student]],
            white[:, is_student] / np.sqrt(self.stretch.take(cells[is_student])),
        )
        inside = np.bincount(cells, weights * np.abs(below[1] - below[0]), top.size)
        chances = inside / np.bincount(cells, weights, top.size)
        return np.log(np.maximum(chances, np.finfo(float).tiny)).reshape(top.shape)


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
        """The rows' squared distances, and the missing values' expected deviations and their precision.

        Only a matrix of the missing values' size is inverted, and most rows have few.
        """
        cells = numbers[:, self.columns[seen]]
        known = self.whitener[..., seen]
        if len(self.columns) == 1 and seen.all():
            white = known * (cells[:, None] - self.loc[..., None])
        else:
            stacked = known.reshape(len(known), np.prod(known.shape[1:3]), cells.shape[1])
            white = (stacked @ cells).reshape(*known.shape[:-1], -1)
            white -= known @ self.loc[..., seen, None]
        unknown = self.whitener[..., ~seen]
        precision = unknown.mT @ unknown
        deviations = white[:, :, :0]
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
        freedom = self.freedom + seen.sum()
        stretch = np.ones_like(distances)
        stretch[:, 0] = (self.freedom[:, None] + distances[:, 0]) / freedom[:, None]
        return self.loc[..., ~seen, None] + deviations, _inverse(precision), stretch, freedom

    def in_turn(self, numbers: np.ndarray, order: np.ndarray) -> Iterator[tuple[int, Turn]]:
        """Each of these of its columns, given the ones before it."""
        size = len(order)
        backwards = np.r_[np.delete(np.arange(len(self.columns)), order), order[::-1]]
        # Rotated to be triangular in that order, the whitener's first rows use only the first columns.
        whitener = np.asarray(np.linalg.qr(self.whitener[..., backwards], "r"))[..., ::-1, ::-1][
            ..., :size, :size
        ]
        slopes = np.diagonal(whitener, 0, -2, -1)[..., None]
        whitener = whitener * np.sign(slopes)
        whitener = np.concatenate([whitener, -whitener @ self.loc[..., order, None]], -1)
        cells = numbers[:, self.columns[order]]
        cells = np.concatenate([cells, np.ones_like(cells[:, :1])], 1)
        distance = np.zeros((1, cells.shape[2]))
        for at, column in enumerate(self.columns[order]):
            white = whitener[:, :, at] @ cells
            freedom = self.freedom + at
            stretch = (self.freedom[:, None] + distance) / freedom[:, None]
            yield column, Turn(white, 1 / np.abs(slopes[:, :, at]), stretch, freedom)
            distance = distance + white[:, 0] ** 2


def _log_independent(
    blocks: list[NormalBlock], numbers: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The summed log densities of blocks of one column each, as one matrix product."""
    loc = np.concatenate([block.loc for block in blocks], -1)
    roots = np.concatenate([block.whitener[..., 0] for block in blocks], -1)
    constants = np.log(roots) - (roots * loc) ** 2 / 2 - np.log(2 * np.pi) / 2
    powers = np.concatenate([seen * numbers**power for power in range(3)], 1)
    logs = np.concatenate([constants, roots**2 * loc, -(roots**2) / 2], -1) @ powers
    freedom = np.stack([block.freedom for block in blocks], -1)[..., None]
    distances = (roots[:, 0, :, None] * (numbers - loc[:, 0, :, None])) ** 2
    of_remainder = _log_t(distances, freedom, 1) + np.log(roots[:, 0, :, None])
    logs[:, 0] = (seen * of_remainder).sum(1)
    return logs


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
            codes = rows[:, self.num_numbers + which]
            shifts = np.asarray(self.shifts)[:, which]
            total = total + shifts.swapaxes(1, 2)[..., np.nan_to_num(codes).astype(int)] * (
                codes >= 0
            )
        return total

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """The rows' numbers less their offsets, with any value in the missing values."""
        return np.nan_to_num(rows[:, : self.num_numbers].T) - self.offsets(rows)

    def is_shifting(self, column: int) -> bool:
        return self.shifts is not None and 0 <= column - self.num_numbers < self.shifts.shape[1]

    def level_chances(self, column: int, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """For one piece, in which that category is a missing value: draws by rows by levels."""
        chances = self.chances[column - self.num_numbers]
        if not self.is_shifting(column) or np.isnan(rows[:, : self.num_numbers]).all():
            return self.memberships(rows, groups).swapaxes(1, 2) @ chances
        trial = rows.copy()
        logs = []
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
        """The indices of the rows that have the same missing values in their vector."""
        codes = np.isnan(rows[:, self._vector]) @ (
            1 << np.arange(len(self._vector), dtype=np.int64)[::-1]
        )
        order = np.argsort(codes, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(rows) else []

    def pieces(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray, "Components"]]:
        """Some draws and some rows at a time. The rows of a piece have the same missing values in
        their vector.
        """
        vector = self._vector
        per_row = self.log_weights.shape[1] * max(len(vector), 1)
        for alike in self.patterns(rows):
            for index in np.array_split(alike, -(-len(alike) * per_row // CHUNK_ENTRIES)):
                step = max(CHUNK_ENTRIES // (per_row * max(len(index), len(vector))), 1)
                for start in range(0, len(self.log_weights), step):
                    yield slice(start, start + step), index, self.take(slice(start, start + step))

    def log_joint(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Of each component and the seen cells of one piece's rows: draws by components by rows."""
        logs = self.log_weights[..., groups]
        is_gap = np.isnan(rows)
        numbers = self.numbers(rows)
        is_empty = is_gap.all(0).tolist()
        blocks = self.blocks
        if len(blocks) >= LEAST_BY_PRODUCT and np.abs(numbers).max() < MAX_BY_PRODUCT:
            logs += _log_independent(blocks, numbers, ~is_gap[:, : self.num_numbers].T)
            blocks = []
        for block in blocks:
            if len(block.columns) == 1 and is_empty[block.columns[0]]:
                continue
            if len(block.columns) == 1:
                found = block.log_density(numbers, np.ones(1, bool))
                logs += np.where(is_gap[:, block.columns[0]], 0.0, found)
            elif (seen := ~is_gap[0, block.columns]).any():
                logs += block.log_density(numbers, seen)
        for column, chances in enumerate(self.chances, self.num_numbers):
            if not is_empty[column]:
                # A missing value takes one more level, whose probability is 1.
                codes = np.nan_to_num(rows[:, column], nan=chances.shape[-1]).astype(int)
                logs += np.pad(np.log(chances), ((0, 0), (0, 0), (0, 1))).take(codes, -1)
        return logs

    def without_each_cell(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The log density of a row less one of its cells: draws by rows by columns.

        Within a component most cells are independent, so only those tied to that one are scored again.
        """
        found = np.empty((len(self.log_weights), *rows.shape))
        places = np.arange(rows.shape[1])
        is_tied = np.isin(places, self._vector)
        if self.shifts is not None:
            is_tied = places < self.num_numbers + self.shifts.shape[1]
        for draws, index, piece in self.pieces(rows):
            whole = piece.log_joint(rows[index], groups[index])
            for column in places:
                part = is_tied if is_tied[column] else places == column
                before, after = (
                    piece.log_joint(np.where(kept, rows[index], np.nan), groups[index])
                    for kept in (part, part & (places != column))
                )
                found[draws, index, column] = log_sum_exp(whole - before + after, 1)
        return found

    def log_density(
        self, rows: np.ndarray, groups: np.ndarray, intervals: dict[int, np.ndarray] | None = None
    ) -> np.ndarray:
        """Draws by rows. A column with `intervals`, as lows and highs, contributes their probabilities.

        Each is given the other kinds of cell, and the values of such columns before it.
        """
        found = np.empty((len(self.log_weights), len(rows)))
        intervals = intervals or {}
        for draws, index, piece in self.pieces(rows):
            own = {column: ends[:, index] for column, ends in intervals.items()}
            found[draws, index] = piece._log_density(rows[index], groups[index], own)
        return found

    def _log_density(
        self, rows: np.ndarray, groups: np.ndarray, intervals: dict[int, np.ndarray]
    ) -> np.ndarray:
        is_gap = np.isnan(rows)
        is_later = np.isin(np.arange(rows.shape[1]), list(intervals))
        blocks = [x for x in self.blocks if is_later[x.columns].any()]
        others = rows.copy()
        for block in blocks:
            others[:, block.columns] = np.nan
        logs = self.log_joint(others, groups)
        numbers = self.numbers(rows)
        found = None
        for block in blocks:
            known = np.flatnonzero(~is_gap[:, block.columns].all(0))
            order = known[np.argsort(is_later[block.columns[known]], stable=True)]
            for column, turn in block.in_turn(numbers, order):
                after = turn.log_density()
                is_seen = ~is_gap[:, column]
                after[..., ~is_seen] = 0
                after += logs
                if is_later[column]:
                    ends = intervals[column] - rows[:, column]
                    found = log_sum_exp(logs, 1) if found is None else found
                    found += np.where(is_seen, turn.log_chance(logs, ends, after.max(1)), 0)
                logs = after
        return log_sum_exp(logs, 1) if found is None else found

    def memberships(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """For one piece, the probability of each component given the seen cells."""
        logs = self.log_joint(rows, groups)
        return np.exp(logs - log_sum_exp(logs, 1)[:, None])

    def cell(self, column: int, rows: np.ndarray) -> Cell:
        """For one piece, in which that column is a missing value."""
        block = next(block for block in self.blocks if column in block.columns)
        seen = ~np.isnan(rows[0, block.columns])
        loc, covariance, stretch, freedom = block.given(self.numbers(rows), seen)
        at = list(block.columns[~seen]).index(column)
        variance = np.maximum(covariance[..., at, at, None], 1e-300) * stretch
        return Cell(loc[:, :, at] + self.offsets(rows)[:, None, column], np.sqrt(variance), freedom)

    def fill(self, rng: np.random.Generator, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The rows with their missing values drawn jointly, under a single draw."""
        filled = rows.copy()
        for _, index, piece in self.pieces(rows):
            own = rows[index]
            each = np.arange(len(index))
            # The categories that shift the numbers come first, each given all cells before it.
            for column in filter(piece.is_shifting, range(rows.shape[1])):
                if (is_gap := np.isnan(own[:, column])).any():
                    chances = piece.level_chances(column, own[is_gap], groups[index][is_gap])
                    own[is_gap, column] = choose(rng, chances.swapaxes(1, 2))[0]
            chosen = choose(rng, piece.memberships(own, groups[index]))[0]
            drawn = own.copy()
            numbers = piece.numbers(own)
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
