"""A graph between two sides, with a measure for each, and its moves."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax

from numpyro_levy._arrays import as_float, is_traced, take
from numpyro_levy.core.request import MEASURE_SITE
from numpyro_levy.graphs.block import log_seen_factors
from numpyro_levy.graphs.counts import poisson_counts, positive_counts
from numpyro_levy.graphs.edges import NumberedEdges, between_sides
from numpyro_levy.graphs.simulate import Graph, as_graph, by_firing
from numpyro_levy.graphs.sparse_graph import EdgeCounts, NodeJumps, SparseGraph, most_total
from numpyro_levy.graphs.total_mass import TotalMass, by_node, stacked
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.block import Block, Context, Declined, Info, Move, Options, Terms, offers
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import fold_in, split


class BipartiteEdges(EdgeCounts):
    pytree_data_fields = ("unseen",)
    pytree_aux_fields = ("sides",)

    def __init__(
        self,
        measure: Tempered,
        log_jumps: Array,
        unseen: Array,
        edges: NumberedEdges,
        multigraph: bool,
    ) -> None:
        self.unseen = unseen
        self.sides = edges.sides
        super().__init__(measure, log_jumps, edges.links, multigraph)

    def log_no_edges(self) -> Array:
        return -(self.sides.totals(jnp.exp(self.log_jumps)) + self.unseen).prod()


class BipartiteGraph(SparseGraph):
    """Atom i of `senders` sends atom j of `receivers` a Poisson(w_i v_j) number of edges.

    Both measures are generalised gamma. It serves for buyers and goods, and for a directed graph, whose
    nodes then have a weight on each side. Only :class:`CRMGibbs` can sample it. References: Caron
    (2012), Bayesian nonparametric models for bipartite graphs; Caron and Fox (2017).

    >>> graph = nl.BipartiteGraph(nl.GammaProcess(20.0), nl.GammaProcess(5.0)).sample(jax.random.key(0))
    >>> bool(graph.edges[:, 0].max() < graph.edges[:, 1].min())
    True
    """

    def __init__(self, senders: Any, receivers: Any, multigraph: bool = False) -> None:
        self._levies = (senders, receivers)
        self._measure = stacked((senders, receivers))
        super().__init__(senders, True, multigraph)

    def _most_edges(self) -> float:
        return math.inf if is_traced(self._levies) else math.prod(map(most_total, self._levies))

    def _draw(self, key: Array, room: int) -> Graph:
        return _draw_graph(key, self._measure, room, self.multigraph)

    def sample(self, key: Array, max_edges: int | None = None) -> Graph:
        """As for :class:`SparseGraph`. The senders have the lower numbers."""
        return super().sample(key, max_edges)

    def observe(self, name: str, edges: Any) -> Array:
        """Add the graph's density to a model, and return the nodes' log weights, the senders first.

        The first column of `edges` holds the senders. Each side is in sorted order. The latent sites are
        ``{name}_log_sociability`` and ``{name}_unseen_mass``, which has an entry for each side.
        """
        edges = between_sides(edges, self.multigraph)
        jumps = NodeJumps(by_node(self._measure, edges.sides), edges.degrees)
        log_jumps = numpyro.sample(f"{name}_log_sociability", jumps)
        unseen = numpyro.sample(
            f"{name}_unseen_mass", TotalMass(self._measure), infer={MEASURE_SITE: True}
        )
        law = BipartiteEdges(self._measure, log_jumps, unseen, edges, self.multigraph)
        numpyro.sample(name, law, obs=edges.links.counts)
        return log_jumps


@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw_graph(key: Array, measure: Tempered, size: int, multigraph: bool) -> Graph:
    firing_key, count_key = split(key)
    atoms, totals = lax.map(lambda x: by_firing(x[0], x[1], size), (split(firing_key), measure))
    pairs = atoms.T + np.array([0, size])
    return as_graph(pairs, poisson_counts(count_key, totals.prod()), True, multigraph)


class _State(NamedTuple):
    degrees: Array
    log_jumps: Array
    unseen: Array
    # The side whose jumps are integrated out while the parameters move. The two take turns.
    side: Array


def _latent_counts(key: Array, state: _State, law: BipartiteEdges) -> tuple[_State, Info]:
    counts = as_float(law.links.counts)
    if not law.multigraph:
        counts = positive_counts(key, jnp.exp(law.log_rates(state.log_jumps)))
    return state._replace(
        degrees=law.links.degrees(counts, len(state.degrees)), side=1 - state.side
    ), Info()


def _sociabilities(key: Array, state: _State, law: Any) -> tuple[_State, Info]:
    """Given the other side's total T, a node's jump is Gamma(degree - discount, rate + T)."""
    sides = law.sides
    logs = log_gamma(key, state.degrees - by_node(law.measure, sides).discount)
    sums = sides.totals(jnp.exp(logs))

    def draw(tilt: Array, side: Array) -> tuple[Array, Array]:
        measure = take(law.measure, side)
        unseen = measure.draw_tilted_total(fold_in(key, 1 + side), tilt)
        return sums[side] / (measure.rate + tilt) + unseen, jnp.stack([measure.rate + tilt, unseen])

    order = jnp.stack([state.side, 1 - state.side])
    first = (sides.totals(jnp.exp(state.log_jumps)) + state.unseen)[order[1]]
    rates, unseen = lax.scan(draw, first, order)[1][order].T
    return state._replace(
        log_jumps=logs - jnp.log(rates)[sides.of_rows(len(logs))], unseen=unseen
    ), Info()


@dataclasses.dataclass(frozen=True, kw_only=True)
class BipartiteBlock(Block):
    """Its name is that of the edges' site."""

    def data(self, state: _State, context: Context) -> BipartiteEdges:
        return context.snapshot.sites[self.name]["fn"]

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        law = snapshot.sites[self.name]["fn"]
        edges = NumberedEdges(law.links, sum(law.sides.sizes), law.sides.sizes[0])
        own = BipartiteEdges(
            law.measure, values[self.sites[0]], values[self.sites[1]], edges, law.multigraph
        )
        return {self.name: own.log_prob(law.links.counts)}

    def start(self, key: Array, snapshot: Snapshot) -> _State:
        degrees = snapshot.sites[self.sites[0]]["fn"].degrees
        return _State(
            degrees, jnp.log(degrees / jnp.sqrt(degrees.sum() / 2)), jnp.ones(2), jnp.int32(0)
        )

    def values(self, state: _State) -> Values:
        return dict(zip(self.sites, (state.log_jumps, state.unseen), strict=True))

    def moves(self) -> tuple[Move, ...]:
        return (Move("latent_counts", _latent_counts),)

    def marginal(self, state: _State, now: Snapshot) -> Callable[[Snapshot], Array]:
        sides = now.sites[self.name]["fn"].sides
        other = 1 - state.side
        sums = (sides.totals(x) for x in (state.degrees, state.log_jumps, jnp.exp(state.log_jumps)))
        ends, logs, seen = sums
        sizes = jnp.array(sides.sizes)
        tilt = (seen + state.unseen)[other]
        is_free = sides.of_rows(len(state.degrees)) == state.side

        def log_marginal(snapshot: Snapshot) -> Array:
            free, held = (
                take(snapshot.sites[self.name]["fn"].measure, x) for x in (state.side, other)
            )
            of_free = log_seen_factors(free, state.degrees, is_free) - free.laplace_exponent(tilt)
            of_free -= (ends[state.side] - sizes[state.side] * free.discount) * jnp.log(
                free.rate + tilt
            )
            height = held.log_intensity(jnp.zeros(())) + held.rate
            of_held = sizes[other] * height - held.discount * logs[other] - held.rate * seen[other]
            return of_free + of_held + TotalMass(held).log_prob(state.unseen[other])

        return log_marginal

    def completions(self) -> tuple[Move, ...]:
        return (Move("sociabilities", _sociabilities),)


def _offer(name: str, reading: Reading, options: Options) -> BipartiteBlock:
    own = (f"{name}_log_sociability", f"{name}_unseen_mass")
    for other, law in zip((*own, name), (NodeJumps, TotalMass, BipartiteEdges), strict=True):
        site = (reading.sites if other == name else reading.latents).get(other)
        if site is None or type(site["fn"]) is not law or is_scaled(site) or reading.foreign:
            raise Declined(f'a handler has changed "{other}", or the kernel is a block of Gibbs')
    reason = "only the edges depend on the two sides' jumps"
    return BipartiteBlock(
        name=name,
        sites=own,
        terms=(*own, name),
        vouched=own,
        reason=reason,
        sweeps=options.sweeps or 1,
    )


offers.register(BipartiteEdges, lambda _: (_offer,))
