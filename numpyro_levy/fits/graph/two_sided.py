"""The fit of a directed or a bipartite network, whose senders and receivers have weights of their own."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from numpyro_levy._arrays import take
from numpyro_levy._names import places
from numpyro_levy.fits.export import Axes
from numpyro_levy.fits.graph.data import Graph
from numpyro_levy.fits.graph.model import two_sided_model
from numpyro_levy.fits.graph.result import SIMULATED_DRAWS, GraphFit, seen_degrees
from numpyro_levy.graphs.forecast import Forecaster, degrees_between, growth_between
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.runner import Run

PREFIXES = ("", "receiving_")


class TwoSidedFit(GraphFit):
    """``samples["sociability"]``, or ``"strength"``, is the mean of a node's weights on the two sides."""

    _kind = "two-sided graph"

    def __init__(self, run: Run, graph: Graph) -> None:
        self._edges, self._roles = graph.network.two_sided, graph.network.roles
        name = "strength" if graph.has_communities else "sociability"
        if name not in run.draws:
            run = run._replace(draws=run.draws | {name: self._by_node(run.draws, graph)})
        super().__init__(run, graph)

    def _by_node(self, draws: Draws, graph: Graph) -> np.ndarray:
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

    def _call(self) -> tuple[Any, tuple]:
        room = self.samples["strength"].shape[-1] if self._data.has_communities else None
        return two_sided_model, (*self._data.arguments(), self._network.multigraph, room)

    def _axes(self) -> Axes:
        dims, coords = super()._axes()
        dims |= {name: ["role"] for name in ("edges_log_sociability", "degree")}
        dims |= {
            name: ["role_or_unseen", "community"] for name in ("side_strength", "edges_log_weights")
        }
        return Axes(
            dims | {"edges_unseen_mass": ["side"]}, coords | {"side": ["sending", "receiving"]}
        )

    def _rows(self) -> Draws:
        """One side's weights can grow as the other's shrink, so only the discounts have a meaning."""
        return {n: x for n, x in super()._rows().items() if n.endswith(("discount", "communities"))}

    @functools.cached_property
    def _degrees(self) -> np.ndarray:
        return np.bincount(
            np.concatenate(self._edges.links[:2]), np.tile(self._edges.links.counts, 2)
        )

    def _observed(self) -> Draws:
        return {"edges": self._network.links.counts, "degree": self._degrees}

    def _sides(self, samples: Draws, seed: int = 0) -> Iterator[list[Forecaster]]:
        random, sides = np.random.default_rng(seed), self._edges.sides
        for draw in (take(samples, place) for place in range(len(samples["discount"]))):
            stacked, found = self._stacked(draw).astype(float), []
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

    def _log_likelihood(self) -> Draws:
        (sources, targets, counts, _), found = self._edges.links, []
        for stacked in (x.astype(float) for x in self._stacked(self.samples)):
            rates = np.einsum("ik,ik->i", stacked[sources], stacked[targets]) + 1e-300
            odds = rates + np.log(-np.expm1(-rates))
            if self._network.multigraph:
                odds = counts * np.log(rates) - special.gammaln(counts + 1)
            found.append(odds - self._edges.sides.totals(stacked).prod(0).sum() / len(rates))
        return {"edges": np.array(found)}

    def _replicates(self, samples: Draws) -> Draws:
        return {
            "degree": np.array(
                [
                    np.concatenate([x[:-1] for x in degrees_between(own)])
                    for own in self._sides(samples)
                ]
            )
        }

    def _new_degrees(self, size: int) -> Iterator[np.ndarray]:
        for own in self._sides(self._some(size)):
            yield np.concatenate(list(map(seen_degrees, degrees_between(own))))

    def _replica_degrees(self, size: int) -> Iterator[np.ndarray]:
        return self._new_degrees(size)

    def _growths(self, factor: float, seed: int) -> Iterator[tuple]:
        """New senders and receivers are the same nodes as often as the fitted ones are."""
        for own in self._sides(self._some(SIMULATED_DRAWS), seed):
            nodes, edges = growth_between(own, factor)
            yield sum(nodes) * len(self.nodes) / self._edges.num_nodes, edges

    def _weights(self, draw: Draws) -> tuple[np.ndarray, np.ndarray]:
        """A node that has never sent an edge has no sending weight, and so for receiving."""
        stacked, sides = self._stacked(draw)[:-2], self._edges.sides.of_rows(self._edges.num_nodes)
        found = np.zeros((2, len(self.nodes) + 1, stacked.shape[1]))
        for side, nodes in enumerate(self._roles):
            own, degrees = stacked[sides == side], self._degrees[sides == side]
            found[side, nodes], found[side, -1] = own, own[degrees == degrees.min()].mean(0)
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

    def _results_by_row(self) -> tuple[Any, dict[str, Any]]:
        columns = super()._results_by_row()[1]
        for name, nodes, degrees in zip(
            ("sent", "received"),
            self._roles,
            np.split(self._degrees, [len(self._roles[0])]),
            strict=True,
        ):
            columns[name] = np.bincount(nodes, degrees, len(self.nodes)).astype(int)
        return {}, columns
