"""The graph of Caron and Fox, as something to draw and to observe."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, concretely, is_traced
from numpyro_levy._checks import count, sound
from numpyro_levy.distributions.ferguson_klass import require_measure
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.pointwise import is_proper, log_terms
from numpyro_levy.graphs.edges import Links, NumberedEdges
from numpyro_levy.graphs.simulate import Graph, draw_graph
from numpyro_levy.graphs.totals import Measure, Tempered, Total, as_measure
from numpyro_levy.infer.block import offers
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.bits import key_from_digits, standard_normal
from numpyro_levy.special.elementary import log_exprel

# The capacity for edges is for a total mass this many standard deviations, and jump scales, above its mean.
SPARE_DEVIATIONS, SPARE_SCALES = 6.0, 10.0
MAX_DEFAULT_EDGES = 2**23


class NodeJumps(LatentDistribution):
    """The log jumps of the seen nodes. Its density is the measure's intensity, which has no finite sum."""

    value_constraint = constraints.real_vector
    has_moving_bijection = (
        False  # The deterministic site of `observe` makes NumPyro rerun the model.
    )
    pytree_data_fields = ("measure", "degrees")

    def __init__(self, measure: Measure, degrees: Array) -> None:
        self.measure, self.degrees = measure, degrees
        super().__init__((), degrees.shape)

    def _frame(self) -> tuple[Array, Array]:
        """About where each log jump lies, and how far it strays."""
        return jnp.log(self.degrees / jnp.sqrt(2 * self.degrees.sum())), lax.rsqrt(self.degrees)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """A plausible start for a sampler. Graphs are drawn by `SparseGraph.sample`."""
        return self.from_latent(standard_normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Numeric) -> Array:
        return self.measure.log_intensity(value).sum(-1)

    def from_latent(self, x: Array) -> Array:
        centre, spread = self._frame()
        return centre + spread * x

    def to_latent(self, value: Array) -> Array:
        centre, spread = self._frame()
        return (value - centre) / spread

    def log_jacobian(self, x: Array, value: Array) -> Array:
        return jnp.log(self._frame()[1]).sum() + jnp.zeros(x.shape[:-1])


class EdgeCounts(Law):
    """The density of the links' counts, and of there being no others, given the seen nodes' jumps."""

    support = constraints.real_vector
    pytree_data_fields: tuple[str, ...] = ("measure", "log_jumps", "links")
    pytree_aux_fields = ("multigraph",)

    def __init__(self, measure: Measure, log_jumps: Array, links: Links, multigraph: bool) -> None:
        self.measure, self.log_jumps = measure, log_jumps
        self.links, self.multigraph = links, multigraph
        super().__init__((), links.counts.shape, validate_args=False)

    def log_rates(self, log_jumps: Array) -> Array:
        links = self.links
        return jnp.log(links.ways) + log_jumps[links.sources] + log_jumps[links.targets]

    def log_no_edges(self) -> Array:
        return Total(self.measure, jnp.exp(self.log_jumps).sum()).log_integral()

    def log_odds(self, counts: Numeric) -> Array:
        """Of each link's count against no edge."""
        log_rates = self.log_rates(jnp.asarray(self.log_jumps))
        if self.multigraph:
            return counts * log_rates - gammaln(counts + 1)
        return log_rates + log_exprel(jnp.exp(log_rates))

    def log_prob(self, value: Numeric) -> Array:
        return self.log_odds(value).sum(-1) + self.log_no_edges()

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return offers(self)


@log_terms.register
def _(law: EdgeCounts, counts: Numeric) -> Array:
    """Each link's own odds, with an equal share of all the pairs that have no link."""
    return law.log_odds(counts) + law.log_no_edges() / len(counts)


is_proper.register(NodeJumps, lambda _: False)


@jax.jit
def _unseen_mass(total: Total, key: Array) -> Array:
    return total.draw(key)[1]


def most_total(levy: Any) -> float:
    with concretely():
        mean, second, third = (float(levy.cumulant(order)) for order in (1, 2, 3))
    return mean + SPARE_DEVIATIONS * second**0.5 + SPARE_SCALES * third / (2 * second) + 3


class SparseGraph:
    """Nodes are the atoms of `levy`, and i sends j a Poisson(w_i w_j) number of edges, itself included.

    The jump w_i is the node's sociability. An undirected graph forgets the edges' directions, a simple
    graph keeps only whether a pair has any, and nodes without an edge are not seen. With a generalised
    gamma measure the graph is sparse if the discount is 0 or more, and dense if it is negative.
    Reference: Caron and Fox (2017), Sparse graphs using exchangeable random measures.

    >>> graph = nl.SparseGraph(nl.GeneralizedGammaProcess(20.0, 0.3)).sample(jax.random.key(0))
    >>> graph.edges.shape == (graph.num_edges, 2), bool(graph.edges.max() == graph.num_nodes - 1)
    (True, True)
    """

    def __init__(
        self, levy: LevyMeasure | Tempered, directed: bool = False, multigraph: bool = False
    ) -> None:
        shape = (
            np.shape(levy.log_mass)
            if isinstance(levy, Tempered)
            else require_measure(levy).batch_shape
        )
        if shape:
            raise ValueError(f"levy has batch shape {shape}: give one measure, or use jax.vmap.")
        self.levy = levy
        self.directed = bool(directed)
        self.multigraph = bool(multigraph)

    def _most_edges(self) -> float:
        return math.inf if is_traced(self.levy) else most_total(self.levy) ** 2

    def _draw(self, key: Array, room: int) -> Graph:
        return draw_graph(key, as_measure(self.levy), room, self.directed, self.multigraph)

    def _default_room(self) -> int:
        room = self._most_edges()
        if not room <= MAX_DEFAULT_EDGES:
            raise ValueError(
                "max_edges = None, and the measure is traced or could give many millions of edges. "
                "Give max_edges, somewhat above the square of the total mass."
            )
        return 2 ** math.ceil(math.log2(room))

    def sample(self, key: Array, max_edges: int | None = None) -> Graph:
        """One graph, with ``edges``, ``num_edges``, ``num_nodes`` and ``overflow``.

        `max_edges` is the capacity for edges, repeated ones included. With it, or under `jit`, ``edges`` is
        padded with rows of -1. The draw is exact for a generalised gamma measure. For any other it lists
        the 2 · `max_edges` largest jumps, and an edge's end among the rest is a node of its own.
        """
        room = self._default_room() if max_edges is None else count("max_edges", max_edges)
        graph = self._draw(key, room)
        sound(graph.overflow, f"The graph has more edges than max_edges = {room:,}: raise it.")
        if max_edges is None and not is_traced(graph):
            return graph._replace(edges=np.asarray(graph.edges)[: int(graph.num_edges)])
        return graph

    def observe(self, name: str, edges: Any) -> Array:
        """Add the graph's density to a model, and return the nodes' log sociabilities.

        `edges` is in any form that :func:`fit_graph` takes. The latent site ``{name}_log_sociability``
        has an entry for each node with an edge, in sorted order, and ``{name}_unseen_mass`` is a draw
        of all other jumps' sum. The density integrates that sum out exactly. For a measure that is not
        generalised gamma, its draw comes from a gamma distribution with the right two moments.
        """
        edges = NumberedEdges.of(edges, self.directed, self.multigraph)
        measure = as_measure(self.levy)
        log_jumps = numpyro.sample(f"{name}_log_sociability", NodeJumps(measure, edges.degrees))
        law = EdgeCounts(measure, log_jumps, edges.links, self.multigraph)
        numpyro.sample(name, law, obs=edges.links.counts)
        total = lax.stop_gradient(Total(measure, jnp.exp(log_jumps).sum()))
        numpyro.deterministic(
            f"{name}_unseen_mass", _unseen_mass(total, key_from_digits(log_jumps))
        )
        return log_jumps
