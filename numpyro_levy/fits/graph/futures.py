"""Graphs simulated from one posterior draw, of a size that is not known beforehand."""

from typing import NamedTuple

import numpy as np
from scipy import special

from numpyro_levy.graphs.edges import Network
from numpyro_levy.infer.diagnostics import Draws

# Atoms are listed down to about 1 / this of a jump that would be seen. The rest are seen once at most.
DEPTH = 10.0


class Atoms(NamedTuple):
    """Atoms by communities. The last row is dust: each end that falls on it is a node of its own."""

    weights: np.ndarray

    def scaled(self, factors: np.ndarray) -> "Atoms":
        return Atoms(self.weights * factors)

    @property
    def totals(self) -> np.ndarray:
        return self.weights.sum(0)


class Simulator(NamedTuple):
    random: np.random.Generator
    draw: Draws
    network: Network

    @property
    def strengths(self) -> np.ndarray:
        """The seen nodes and then the unseen ones, by communities."""
        if "strength" in self.draw:
            return self.draw["strength"].astype(float)
        return np.append(self.draw["sociability"], self.draw["unseen_mass"])[:, None]

    @property
    def tilt(self) -> float:
        return float(self.draw.get("root_tilt", 2 * self.strengths.sum()))

    def fresh(self, share: float, tilt: float = 0.0) -> Atoms:
        """This share of the measure, tilted, in the order in which `graphs.simulate` lists atoms."""
        s, rate = float(self.draw["discount"]), float(self.draw["rate"]) + tilt
        scale, span = (
            share * np.exp(self.draw["log_mass"] + s * np.log(rate)),
            np.log1p(DEPTH * self.tilt / rate),
        )
        arrivals = self.random.random(self.random.poisson(scale * span * special.exprel(s * span)))
        spans = np.log1p(arrivals * np.expm1(s * span)) / s if s else arrivals * span
        jumps = self.random.gamma(1 - s, size=len(spans)) / rate * np.exp(-spans)
        root = np.append(jumps, scale / rate * np.exp((s - 1) * span))[:, None]
        if "strength" not in self.draw:
            return Atoms(root)
        weights = self.random.gamma(root, size=(len(root), self.strengths.shape[1]))
        return Atoms(
            weights
            * self.strengths.sum(0)
            / (self.draw["seen_root_mass"] + self.draw["unseen_mass"])
        )

    def _ends(self, atoms: Atoms, counts: np.ndarray, first_dust: int) -> np.ndarray:
        """For each community, that many of its atoms."""
        sums, last = np.cumsum(atoms.weights, axis=0).T, len(atoms.weights) - 1
        each = [
            np.searchsorted(x, x[-1] * self.random.random(n))
            for x, n in zip(sums, counts, strict=True)
        ]
        ends = np.concatenate(each)
        return np.where(ends == last, first_dust + np.arange(len(ends)), ends)

    def _distinct(self, pairs: np.ndarray) -> np.ndarray:
        if self.network.multigraph:
            return pairs
        pairs = pairs if self.network.directed else np.sort(pairs, axis=1)
        base = pairs.max(initial=0) + 1
        return np.column_stack(np.divmod(np.unique(pairs @ np.array([base, 1])), base))

    def _within(self, atoms: Atoms) -> np.ndarray:
        counts = 2 * self.random.poisson(atoms.totals**2)
        return self._ends(atoms, counts, len(atoms.weights)).reshape(-1, 2)

    def replica_degrees(self) -> np.ndarray:
        """The degrees of a new graph of the same total weight, with none of the fitted nodes."""
        atoms = self.fresh(1.0)
        atoms = atoms.scaled(self.strengths.sum(0) / np.maximum(atoms.totals, 1e-300))
        return np.unique(self._distinct(self._within(atoms)), return_counts=True)[1]

    def growth(self, factor: float) -> tuple[int, int]:
        """The new nodes and edges once the measure's mass is this many times as large."""
        strengths, new, unseen = self.strengths, self.fresh(factor - 1), self.fresh(1.0, self.tilt)
        unseen = unseen.scaled(strengths[-1] / np.maximum(unseen.totals, 1e-300))
        old, among_new = Atoms(np.vstack([strengths[:-1], unseen.weights])), self._within(new)
        counts = self.random.poisson(2 * old.totals * new.totals)
        of_new = self._ends(new, counts, len(new.weights) + among_new.size)
        first_old = len(new.weights) + among_new.size + counts.sum()
        between = np.column_stack([of_new, first_old + self._ends(old, counts, len(old.weights))])
        is_flipped = self.random.random(len(between)) < 0.5
        pairs = self._distinct(
            np.vstack([among_new, np.where(is_flipped[:, None], between[:, ::-1], between)])
        )
        nodes = np.unique(pairs) - first_old
        return int(np.sum((nodes < 0) | (nodes >= len(strengths) - 1))), len(pairs)
