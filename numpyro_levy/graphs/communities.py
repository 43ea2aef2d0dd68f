"""Overlapping communities on a sparse graph (Williamson 2016).

Community k has a gamma process G_k whose base is the graph's own measure, and a volume r_k. It sends i
to j a Poisson(r_k p_ik p_jk) number of edges, where p_k is G_k normalised. The volumes are the jumps of
a gamma process, held as K independent Gamma(mass / K) ones, so those that no edge needs die out.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.random import split
from numpyro.distributions import constraints

from numpyro_levy._arrays import Shape, as_float, float_info
from numpyro_levy.core.request import MEASURE_SITE
from numpyro_levy.distributions.law import Law
from numpyro_levy.graphs.block import log_seen_factors
from numpyro_levy.graphs.counts import over_units, positive_counts
from numpyro_levy.graphs.edges import Links
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.block import Block, Context, Info, Move, Options
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.basic import choose_by_weight, log_beta_pair, log_gamma
from numpyro_levy.random.bits import open_uniform, standard_normal

VOLUME_MASS = 1.0
SITE = "communities"


class Communities(NamedTuple):
    # Nodes by communities: the ends of edges. And each node's tables in all communities.
    ends: Array
    tables: Array
    # The sum over the communities of log(1 + U), by which the root is tilted.
    tilt: Array
    # The root's jumps, and nodes by communities, log G. The last row of each is the unseen mass.
    log_root: Array
    log_weights: Array
    log_volumes: Array

    @property
    def strengths(self) -> Array:
        """Their products, summed over the communities, are the pairs' rates."""
        return jnp.exp(jax.nn.log_softmax(self.log_weights, axis=0) + self.log_volumes / 2)


class CommunityGraph(Law):
    """It stands for the whole state of a graph with communities. Only its own moves can sample it."""

    support = constraints.real
    pytree_data_fields = ("measure", "links")
    pytree_aux_fields = ("num_nodes", "multigraph")

    def __init__(self, measure: Tempered, links: Links, num_nodes: int, multigraph: bool) -> None:
        self.measure, self.links, self.num_nodes, self.multigraph = (
            measure,
            links,
            num_nodes,
            multigraph,
        )
        super().__init__(validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jnp.zeros(sample_shape)

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return (_offer,)


def observe_communities(measure: Tempered, links: Links, num_nodes: int, multigraph: bool) -> None:
    numpyro.sample(
        SITE, CommunityGraph(measure, links, num_nodes, multigraph), infer={MEASURE_SITE: True}
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommunityBlock(Block):
    room: int

    def data(self, state: Communities, context: Context) -> CommunityGraph:
        return context.snapshot.sites[SITE]["fn"]

    def log_density(self, snapshot: Snapshot, values: Values) -> Array:
        return jnp.zeros(())  # It has no checked term.

    def values(self, state: Communities) -> Values:
        return {SITE: jnp.zeros(())}

    def start(self, key: Array, snapshot: Snapshot) -> Communities:
        """Communities die more readily than they are born, so most of the room is filled."""
        law, count = snapshot.sites[SITE]["fn"], max(3 * self.room // 4, 1)
        degrees = jnp.append(law.links.degrees(as_float(law.links.counts), law.num_nodes), 1.0)
        log_weights = jnp.log(degrees)[:, None] + standard_normal(key, (len(degrees), self.room))
        log_volumes = jnp.where(
            np.arange(self.room) < count, jnp.log(degrees.sum() / count / 2), -30.0
        )
        ends, log_root = (
            jnp.zeros((law.num_nodes, self.room)),
            jnp.log(degrees / degrees.mean() / 4),
        )
        return Communities(ends, ends[:, 0], jnp.ones(()), log_root, log_weights, log_volumes)

    def moves(self) -> tuple[Move, ...]:
        return Move("edge_communities", _allocate), Move("tables", _tables)

    def marginal(self, state: Communities, now: Snapshot) -> Callable[[Snapshot], Array]:
        def log_marginal(snapshot: Snapshot) -> Array:
            measure, tables = snapshot.sites[SITE]["fn"].measure, state.tables
            shrinkage = (tables.sum() - len(tables) * measure.discount) * jnp.log(
                measure.rate + state.tilt
            )
            return (
                log_seen_factors(measure, tables) - shrinkage - measure.laplace_exponent(state.tilt)
            )

        return log_marginal

    def completions(self) -> tuple[Move, ...]:
        return (Move("community_weights", _weights),)


def _allocate(key: Array, state: Communities, law: CommunityGraph) -> tuple[Communities, Info]:
    """Each link's latent edges, and the community of each."""
    (count_key, key), links, strengths = split(key), law.links, state.strengths
    counts = as_float(links.counts)
    if not law.multigraph:
        rates = links.ways * (strengths[links.sources] * strengths[links.targets]).sum(1)
        counts = positive_counts(count_key, rates)
    # No floor would leave a pair whose rates all underflow without a community.
    strengths = jnp.maximum(strengths, float_info().tiny ** 0.45)

    def visit(batch: Array, cells: Array, _: Array, ends: Array) -> Array:
        pairs = jnp.stack(links[:2])[:, cells]
        weights = (strengths[pairs[0]] * strengths[pairs[1]]).T
        chosen = choose_by_weight(open_uniform(key, cells.shape, batch), weights)
        return ends.at[pairs, chosen].add(as_float(cells < len(counts)))

    ends = over_units(counts, visit, jnp.zeros_like(state.ends), len(counts) // 2 + 1)
    return state._replace(ends=ends), Info(overflow=jnp.all(ends.sum(0) > 0))


def _tables(key: Array, state: Communities, law: CommunityGraph) -> tuple[Communities, Info]:
    """With the communities' measures integrated out: their U, and the Chinese restaurants' tables."""
    (latent_key, key), root, room = split(key), jnp.exp(state.log_root), state.ends.shape[1]
    sizes = state.ends.sum(0)
    log_shares = log_beta_pair(latent_key, root.sum(), jnp.maximum(sizes, 1), sizes.shape)[0]

    # The first end in each cell opens a table for certain.
    def visit(batch: Array, cells: Array, ranks: Array, tables: Array) -> Array:
        own = root[cells // room]
        opens = open_uniform(key, cells.shape, batch) * (own + ranks + 1) < own
        return tables.at[cells // room].add(as_float(opens), mode="drop")

    later = jnp.maximum(state.ends - 1, 0).reshape(-1)
    tables = over_units(later, visit, as_float(state.ends > 0).sum(1), len(law.links.counts))
    return state._replace(tables=tables, tilt=-jnp.where(sizes > 0, log_shares, 0.0).sum()), Info()


def _weights(key: Array, state: Communities, law: CommunityGraph) -> tuple[Communities, Info]:
    """The root given the tables, the communities' measures given the root, and their volumes."""
    keys, measure, room = split(key, 4), law.measure, state.ends.shape[1]
    seen = log_gamma(keys[0], state.tables - measure.discount) - jnp.log(measure.rate + state.tilt)
    log_root = jnp.append(seen, jnp.log(measure.draw_tilted_total(keys[1], state.tilt)))
    shapes = jnp.pad(state.ends, ((0, 1), (0, 0))) + jnp.maximum(jnp.exp(log_root), 1e-20)[:, None]
    # The volumes' rate is the reciprocal of the number of links, so a community may be of any size.
    log_volumes = log_gamma(keys[2], VOLUME_MASS / room + state.ends.sum(0) / 2)
    log_volumes -= np.log1p(1 / len(law.links.counts))
    moved = state._replace(
        log_root=log_root, log_weights=log_gamma(keys[3], shapes), log_volumes=log_volumes
    )
    return moved, Info()


def _offer(name: str, reading: Reading, options: Options) -> CommunityBlock:
    own = (name,)
    return CommunityBlock(
        name=name,
        sites=own,
        terms=own,
        vouched=own,
        reason="it is a graph with communities",
        room=options.max_clusters or 32,
    )
