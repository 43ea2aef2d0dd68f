"""What one posterior draw says of a larger graph, and of another like the fitted one.

The atoms are those that `simulate.py` lists. No edge of a multigraph is drawn one by one, so the cost
goes with the nodes and the links, however large the counts are.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from numpyro_levy._arrays import as_float
from numpyro_levy.graphs.simulate import apart_in_dust, first_atoms
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.special.sums import pick_rows

# So many new edges are looked at to learn what share of them joins a pair for the first time.
SAMPLED_EDGES = 8192
LEAST_LISTED, MOST_LISTED = 2**10, 2**18


class Forecaster(NamedTuple):
    random: np.random.Generator
    measure: Tempered
    # The seen nodes and then the sum of the unseen ones, by communities.
    strengths: np.ndarray
    # With communities, each one's strength for a unit of its gamma process.
    scales: np.ndarray | None
    directed: bool
    multigraph: bool

    def _tilt(self, totals: np.ndarray) -> float:
        """An atom stays unseen among these total strengths with the probability exp(-jump · tilt)."""
        return float(
            np.sum(2 * totals if self.scales is None else np.log1p(2 * self.scales * totals))
        )

    def _first_seen(self, share: float, rate: float, tilt: float) -> int:
        """A draw of the atoms that a further tilt shows, in this share of the measure at this rate."""
        log_mass, s, _ = self.measure
        if np.isinf(rate):
            return 0
        span = np.log1p(tilt / rate)
        return self.random.poisson(
            share * np.exp(log_mass + s * np.log(rate)) * span * special.exprel(s * span)
        )

    def _spread(self, jumps: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
        """The strengths of atoms with these jumps."""
        if self.scales is None:
            return jumps[:, None]
        return self.scales * self.random.gamma(jumps[:, None] + extra + 0 * self.scales)

    def _fresh(self, share: float) -> tuple[np.ndarray, float]:
        """The strengths of new atoms, with the unlisted ones as a last row, and the rate of those."""
        log_mass, s, rate = self.measure
        size = np.clip(2 ** (2 * len(self.strengths)).bit_length(), LEAST_LISTED, MOST_LISTED)
        # At a rate of 1, single precision holds the mass of any discount.
        unit = Tempered(*map(as_float, (log_mass + np.log(share) + s * np.log(rate), s, 1.0)))
        key = jax.random.key(self.random.integers(2**31))
        jumps, log_rates, exists, rest = jax.device_get(first_atoms(key, unit, int(size)))
        jumps = np.append(jumps[exists], rest).astype(float) / rate
        return self._spread(jumps), rate * np.exp(float(log_rates[-1])) if exists[-1] else np.inf

    def _ends(self, strengths: np.ndarray, rate: float, communities: np.ndarray) -> np.ndarray:
        """The strengths at one end of an edge in each community. An unlisted atom is drawn as it is hit."""
        atoms = pick_rows(self.random.random(len(communities)), strengths, communities)
        found = strengths[atoms]
        is_unlisted = atoms == len(strengths) - 1
        jumps = self.random.gamma(1 - self.measure.discount, size=is_unlisted.sum()) / rate
        found[is_unlisted] = self._spread(
            jumps, np.eye(strengths.shape[1])[communities[is_unlisted]]
        )
        return found

    def growth(self, factor: float) -> tuple[int, int]:
        """The new nodes and edges once the measure's mass is this many times as large."""
        new, new_rate = self._fresh(factor - 1)
        old = self.strengths
        before = old.sum(0)
        added = new.sum(0)
        tilt = self._tilt(before + added)
        old_rate = self.measure.rate + self._tilt(before)
        is_seen = self.random.random(len(new) - 1) < -np.expm1(
            -new[:-1] @ (2 * (before + added)) + (new[:-1] ** 2).sum(1)
        )
        nodes = is_seen.sum() + self._first_seen(factor - 1, new_rate, tilt)
        nodes += self._first_seen(1.0, old_rate, tilt - self._tilt(before))
        # Edges from new atoms to old ones, in each community, and then those among the new ones.
        means = np.r_[2 * before * added, added**2]
        if self.multigraph or not means.any():
            return nodes, self.random.poisson(means.sum())
        kinds = pick_rows((np.arange(SAMPLED_EDGES) + 0.5) / SAMPLED_EDGES, means[:, None])
        is_old = kinds < len(before)
        communities = kinds % len(before)
        others = [
            self._ends(old, old_rate, communities[is_old]),
            self._ends(new, new_rate, communities[~is_old]),
        ]
        rates = (self._ends(new, new_rate, communities) * np.vstack(others)).sum(1) * (
            2 - self.directed
        )
        return nodes, self.random.poisson(means.sum() * special.exprel(-rates).mean())

    def degrees(self, strengths: np.ndarray) -> np.ndarray:
        """Each row's degree in a new graph on these atoms. The last row's counts all its ends."""
        totals = strengths.sum(0)
        if self.multigraph:
            return self.random.poisson(2 * strengths @ totals)
        communities = np.repeat(np.arange(len(totals)), self.random.poisson(totals**2))[:, None]
        pairs = pick_rows(self.random.random((len(communities), 2)), strengths, communities)
        pairs = apart_in_dust(
            pairs if self.directed else np.sort(pairs, axis=1), len(strengths) - 1
        )
        base = pairs.max(initial=0) + 1
        ends = np.concatenate(np.divmod(np.unique(pairs @ np.array([base, 1])), base))
        return np.bincount(np.minimum(ends, len(strengths) - 1), minlength=len(strengths))

    def replica_degrees(self) -> np.ndarray:
        """The degrees of a graph of the same total strength, with none of the fitted nodes."""
        strengths, rate = self._fresh(1.0)
        totals = self.strengths.sum(0)
        degrees = self.degrees(strengths * totals / np.maximum(strengths.sum(0), 1e-300))[:-1]
        unlisted = self._first_seen(1.0, rate, self._tilt(totals))
        return np.r_[degrees[degrees > 0], np.ones(unlisted, int)]


def growth_between(sides: list[Forecaster], factor: float) -> tuple[list[int], int]:
    """The new senders and receivers, and the new edges, once both measures' masses are this much larger."""
    fresh = [side._fresh(factor - 1) for side in sides]
    random = sides[0].random
    before = np.array([x.strengths.sum(0) for x in sides])
    added = np.array([new.sum(0) for new, _ in fresh])
    nodes, old_rates = [], []
    for side, (new, rate), then, now in zip(
        sides, fresh, before[::-1], (before + added)[::-1], strict=True
    ):
        # An atom meets the other side's total once, where in a graph of one side it meets the total twice.
        old_tilt, tilt = side._tilt(then / 2), side._tilt(now / 2)
        old_rates.append(side.measure.rate + old_tilt)
        is_seen = random.random(len(new) - 1) < -np.expm1(-new[:-1] @ now)
        nodes.append(
            is_seen.sum()
            + side._first_seen(factor - 1, rate, tilt)
            + side._first_seen(1.0, old_rates[-1], tilt - old_tilt)
        )
    pools = [
        ((x.strengths, rate), new) for x, rate, new in zip(sides, old_rates, fresh, strict=True)
    ]
    total = 0.0
    for ages in ((0, 1), (1, 0), (1, 1)):
        chosen = [pool[age] for pool, age in zip(pools, ages, strict=True)]
        means = chosen[0][0].sum(0) * chosen[1][0].sum(0)
        if not sides[0].multigraph and means.any():
            communities = pick_rows(
                (np.arange(SAMPLED_EDGES) + 0.5) / SAMPLED_EDGES, means[:, None]
            )
            first, second = (
                side._ends(own[0], own[1], communities)
                for side, own in zip(sides, chosen, strict=True)
            )
            means = means * special.exprel(-(first * second).sum(1)).mean()
        total += means.sum()
    return nodes, random.poisson(total)


def degrees_between(sides: list[Forecaster]) -> list[np.ndarray]:
    """For each side, each row's degree in a new graph on the same atoms.

    The last row's counts all its ends.
    """
    random = sides[0].random
    totals = [side.strengths.sum(0) for side in sides]
    if sides[0].multigraph:
        return [
            random.poisson(x.strengths @ other)
            for x, other in zip(sides, totals[::-1], strict=True)
        ]
    communities = np.repeat(np.arange(len(totals[0])), random.poisson(totals[0] * totals[1]))
    ends = [
        apart_in_dust(
            pick_rows(random.random(len(communities)), x.strengths, communities),
            len(x.strengths) - 1,
        )
        for x in sides
    ]
    base = ends[1].max(initial=0) + 1
    links = np.divmod(np.unique(ends[0] * base + ends[1]), base)
    return [
        np.bincount(np.minimum(own, len(x.strengths) - 1), minlength=len(x.strengths))
        for own, x in zip(links, sides, strict=True)
    ]
