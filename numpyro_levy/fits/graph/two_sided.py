"""The fit of a directed or a bipartite network, whose senders and receivers have weights of their own."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from numpyro_levy._arrays import take
from numpyro_levy._names import places
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.graph.data import GraphData
from numpyro_levy.fits.graph.result import SIMULATED_DRAWS, GraphFit
from numpyro_levy.graphs.forecast import Forecaster, degrees_between, growth_between
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

PREFIXES = ("", "receiving_")


class TwoSidedFit(GraphFit):
    """``samples["sociability"]``, or ``"strength"``, is the mean of a node's weights on the two sides."""

    def __init__(self, family: Family, run: Run, graph: GraphData) -> None:
        self._edges, self._roles = graph.network.two_sided, graph.network.roles
        name = "strength" if graph.has_communities else "sociability"
        if name not in run.draws:
            run = run._replace(draws=run.draws | {name: self._by_node(run.draws, graph)})
        super().__init__(family, run, graph)

    def _by_node(self, draws: Draws, graph: GraphData) -> np.ndarray:
        stacked = np.moveaxis(self._stacked(draws), 2, 0)
        found = np.zeros((len(graph.network.nodes) + 1, *stacked.shape[1:]), np.float32)
        np.add.at(found, np.r_[*self._roles, -1, -1], stacked / 2)
        found = np.moveaxis(found, 0, 2)
        return found if graph.has_communities else found[..., :-1, 0]

    @staticmethod
    def _stacked(draws: Draws) -> np.ndarray:
        """The senders, the receivers and each side's unseen nodes, by communities."""
        if "side_strength" in draws:
            return draws["side_strength"]
        return np.concatenate(
            [np.exp(draws["edges_log_sociability"]), draws["edges_unseen_mass"]], -1
        )[..., None]

    @functools.cached_property
    def _degrees(self) -> np.ndarray:
        return np.bincount(
            np.concatenate(self._edges.links[:2]), np.tile(self._edges.links.counts, 2)
        )

    def _sides(self, samples: Draws, seed: int = 0) -> Iterator[list[Forecaster]]:
        random = np.random.default_rng(seed)
        sides = self._edges.sides
        for draw in (take(samples, place) for place in range(len(samples["discount"]))):
            stacked = self._stacked(draw).astype(float)
            found = []
            roots = sides.totals(
                np.r_[np.exp(draw["edges_log_sociability"]), draw["edges_unseen_mass"]]
            )
            for side, prefix in enumerate(PREFIXES):
                own = stacked[sides.of_rows(len(stacked)) == side]
                measure = Tempered(*(float(draw[prefix + name]) for name in Tempered._fields))
                scales = own.sum(0) / roots[side] if self._data.has_communities else None
                found.append(
                    Forecaster(random, measure, own, scales, True, self._network.multigraph)
                )
            yield found

    def _link_rates(self) -> Iterator[tuple[np.ndarray, float]]:
        sources, targets, *_ = self._edges.links
        for stacked in self._stacked(self.samples).astype(float):
            rates = np.einsum("ik,ik->i", stacked[sources], stacked[targets])
            yield rates, self._edges.sides.totals(stacked).prod(0).sum()

    def _drawn_degrees(self, samples: Draws) -> Iterator[Sequence[np.ndarray]]:
        return map(degrees_between, self._sides(samples))

    def _replica_degrees(self, size: int) -> Iterator[np.ndarray]:
        return self._new_degrees(size)

    def _growths(self, factor: float, seed: int) -> Iterator[tuple]:
        """New senders and receivers are the same nodes as often as the fitted ones are."""
        for own in self._sides(self._thinned(SIMULATED_DRAWS), seed):
            nodes, edges = growth_between(own, factor)
            yield sum(nodes) * len(self.nodes) / self._edges.num_nodes, edges

    def _weights(self, draw: Draws) -> tuple[np.ndarray, np.ndarray]:
        """A node that has never sent an edge has no sending weight, and so for receiving."""
        stacked = self._stacked(draw)[:-2]
        sides = self._edges.sides.of_rows(self._edges.num_nodes)
        found = np.zeros((2, len(self.nodes) + 1, stacked.shape[1]))
        for side, nodes in enumerate(self._roles):
            own = stacked[sides == side]
            degrees = self._degrees[sides == side]
            found[side, nodes] = own
            found[side, -1] = own[degrees == degrees.min()].mean(0)
        return found[0], found[1]

    def _places(self, names: Any, column: int) -> np.ndarray:
        if self._data.sides == "directed":
            return super()._places(names, column)
        side = self._roles[column]
        return np.append(side, -1)[places(names, self.nodes[side])]

    def _expected_ends(self) -> Any:
        each = (
            np.array(self._weights(take(self._run.draws, (0, i))))[:, :-1]
            for i in range(self._run.overflow.shape[1])
        )
        return sum((own * own.sum(1, keepdims=True)[::-1]).sum(0) for own in each)
