"""Overlapping communities on a sparse graph, as something to draw and to observe."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, is_traced, take
from numpyro_levy._checks import count, parameter
from numpyro_levy.core.request import MEASURE_SITE
from numpyro_levy.distributions.law import Law
from numpyro_levy.graphs.counts import poisson_counts
from numpyro_levy.graphs.edges import NumberedEdges, Sides, between_sides
from numpyro_levy.graphs.simulate import Graph, apart_in_dust, as_graph, first_atoms
from numpyro_levy.graphs.sparse_graph import EdgeCounts, NodeJumps, SparseGraph
from numpyro_levy.graphs.total_mass import TotalMass, by_node, stacked
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.elementary import log_gamma_of_log
from numpyro_levy.special.sums import pick_rows

# A gamma variable's shape is no less than this, so that its logarithm stays finite.
LEAST_SHAPE = 1e-20
# The capacity for edges is this many times the mean volume, which is passed once in 160,000 graphs.
SPARE_VOLUMES = 12
PARTS = ("log_sociability", "unseen_mass", "log_weights", "log_volumes")


class LogGammas(Law):
    """The logarithms of independent gamma variables, which can be too small for a float."""

    pytree_data_fields = ("shapes", "rate")

    def __init__(self, shapes: Array, rate: Numeric = 1.0) -> None:
        self.shapes = jnp.maximum(shapes, LEAST_SHAPE)
        self.rate = rate
        super().__init__((), shapes.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return log_gamma(key, self.shapes, self.shape(sample_shape)) - jnp.log(self.rate)

    def log_prob(self, value: Numeric) -> Array:
        each = log_gamma_of_log(self.shapes, value + jnp.log(self.rate))
        return each.sum(tuple(range(-self.event_dim, 0)))


def log_strengths(log_weights: Array, log_volumes: Array, sides: Sides) -> Array:
    """Nodes by communities. Their products, summed over the communities, are the pairs' rates."""
    of_rows = sides.of_rows(len(log_weights))
    totals = jnp.stack(
        [jax.nn.logsumexp(log_weights[of_rows == k], 0) for k in range(len(sides.sizes))]
    )
    return log_weights - totals[of_rows] + log_volumes / 2


class CommunityEdges(EdgeCounts):
    """Its `log_jumps` are the log strengths, whose last rows are those of each side's unseen nodes."""

    pytree_aux_fields = ("sides",)

    def __init__(
        self, measure: Tempered, log_jumps: Array, edges: NumberedEdges, multigraph: bool
    ) -> None:
        self.sides = edges.sides
        super().__init__(measure, log_jumps, edges.links, multigraph)

    def log_rates(self, log_jumps: Array) -> Array:
        links = self.links
        pairs = log_jumps[links.sources] + log_jumps[links.targets]
        return jnp.log(links.ways) + jax.nn.logsumexp(pairs, axis=1)

    def log_no_edges(self) -> Array:
        totals = self.sides.totals(jnp.exp(self.log_jumps))
        return -(totals[0] * totals[-1]).sum()


class CommunityGraph(SparseGraph):
    """A :class:`SparseGraph` in which each edge belongs to one of several overlapping communities.

    Community k is a gamma process whose base is the measure `levy`, which must be generalised gamma.
    With p_k its normalised weights and r_k its volume, it sends i to j a Poisson(r_k p_ik p_jk) number
    of edges. The volumes are Gamma(1 / num_communities, 1 / volume). So `volume` is the mean number of
    edges, and the communities that no edge needs die out. Only :class:`CRMGibbs` can sample it. It
    warns if all communities are in use. Reference: Williamson (2016), Nonparametric network models for
    link prediction.

    With a pair of measures as `levy`, senders and receivers are two sides as in :class:`BipartiteGraph`,
    and a community has a gamma process on each.

    >>> def model(edges):
    ...     graph = nl.CommunityGraph(nl.GammaProcess(20.0), volume=100.0, num_communities=16)
    ...     numpyro.deterministic("strength", graph.observe("edges", edges))
    >>> fit = nl.fit_model(model, [(0, 1), (1, 2), (3, 4)], num_chains=1, num_samples=50)
    >>> fit.samples["strength"].shape
    (50, 6, 16)
    """

    def __init__(
        self,
        levy: Any,
        volume: Numeric,
        num_communities: int = 32,
        directed: bool = False,
        multigraph: bool = False,
    ) -> None:
        self._measure = stacked(levy)
        self.volume = parameter("volume", volume)
        self._is_two_sided = np.ndim(self._measure.log_mass) > 0
        super().__init__(
            levy[0] if self._is_two_sided else levy, directed or self._is_two_sided, multigraph
        )
        self.num_communities = count("num_communities", num_communities)

    def _volumes(self) -> LogGammas:
        return LogGammas(jnp.full(self.num_communities, 1 / self.num_communities), 1 / self.volume)

    def _most_edges(self) -> float:
        return math.inf if is_traced(self.volume) else SPARE_VOLUMES * (float(self.volume) + 3)

    def _draw(self, key: Array, room: int) -> Graph:
        return _draw_graph(
            key, self._measure, self._volumes(), room, self.directed, self.multigraph
        )

    def sample(self, key: Array, max_edges: int | None = None) -> Graph:
        """As for :class:`SparseGraph`. It lists 2 · `max_edges` atoms, and any other shows once at most."""
        return super().sample(key, max_edges)

    def observe(self, name: str, edges: Any) -> Array:
        """Add the graph's density to a model, and return the strengths p_ik √r_k: nodes by communities.

        The nodes are in sorted order, and a last row sums all the unseen ones. The latent sites are
        `name` with ``_log_sociability``, ``_unseen_mass``, ``_log_weights`` and ``_log_volumes``. The
        draws also hold ``{name}_num_communities``.
        """

        def draw(part: str, law: Law) -> Array:
            return numpyro.sample(
                f"{name}_{part}", law, infer={MEASURE_SITE: part != "log_sociability"}
            )

        if self._is_two_sided:
            edges = between_sides(edges, self.multigraph)
        edges = NumberedEdges.of(edges, self.directed, self.multigraph)
        log_root = draw(
            "log_sociability", NodeJumps(by_node(self._measure, edges.sides), edges.degrees)
        )
        root = jnp.append(jnp.exp(log_root), draw("unseen_mass", TotalMass(self._measure)))
        shapes = jnp.broadcast_to(root[:, None], (len(root), self.num_communities))
        logs = log_strengths(
            draw("log_weights", LogGammas(shapes)),
            draw("log_volumes", self._volumes()),
            edges.sides,
        )
        law = CommunityEdges(self._measure, logs, edges, self.multigraph)
        numpyro.sample(name, law, obs=edges.links.counts)
        return jnp.exp(logs)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _draw_graph(
    key: Array, measure: Tempered, volumes: LogGammas, size: int, directed: bool, multigraph: bool
) -> Graph:
    keys = split(key, 7)
    is_two_sided = np.ndim(measure.log_mass) > 0
    drawn = jnp.exp(volumes.sample(keys[0]))
    uniforms = open_uniform(keys[1], (size, 3))
    communities = pick_rows(uniforms[:, 0], drawn[:, None])
    listed = size * (2 - is_two_sided)

    def ends(side: int, uniforms: Array) -> tuple[Array, Array]:
        atoms = first_atoms(
            keys[3 + side], take(measure, side) if is_two_sided else measure, listed
        )
        root = jnp.append(atoms.jumps, atoms.rest)[:, None]
        log_weights = LogGammas(jnp.broadcast_to(root, (len(root), len(drawn)))).sample(
            keys[5 + side]
        )
        weights = jax.nn.softmax(jnp.where(root > 0, log_weights, -1e30), axis=0)
        # A finite measure may have no atom at all.
        return apart_in_dust(
            pick_rows(uniforms, weights, communities[:, None]), listed
        ), root.sum() > 0

    pairs, has_atoms = ends(0, uniforms[:, 1 : 3 - is_two_sided])
    if is_two_sided:
        targets, has_receivers = ends(1, uniforms[:, 2:])
        pairs = jnp.hstack([pairs, 2 * size + targets])
        has_atoms = has_atoms & has_receivers
    return as_graph(pairs, poisson_counts(keys[2], drawn.sum() * has_atoms), directed, multigraph)
