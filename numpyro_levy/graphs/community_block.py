"""The moves of a graph with communities."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import as_float, float_info
from numpyro_levy.graphs.block import log_seen_factors
from numpyro_levy.graphs.communities import (
    LEAST_SHAPE,
    PARTS,
    CommunityEdges,
    LogGammas,
    log_strengths,
)
from numpyro_levy.graphs.counts import over_units, positive_counts
from numpyro_levy.graphs.edges import Links, Sides
from numpyro_levy.graphs.sparse_graph import NodeJumps
from numpyro_levy.graphs.total_mass import TotalMass, by_node, tilted_totals
from numpyro_levy.graphs.totals import Tempered
from numpyro_levy.infer.block import Block, Context, Declined, Info, Move, Options, Terms, offers
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.basic import choose_by_weight, log_beta_pair, log_gamma
from numpyro_levy.random.bits import open_uniform, split, standard_normal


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

    def strengths(self, sides: Sides) -> Array:
        """Their products, summed over the communities, are the pairs' rates."""
        return jnp.exp(log_strengths(self.log_weights, self.log_volumes, sides))


class _Data(NamedTuple):
    measure: Tempered
    links: Links
    multigraph: bool
    volumes: LogGammas
    sides: Sides

    def by_node(self, values: Array) -> Array:
        """From one value, or one for each side."""
        return jnp.ravel(values)[self.sides.of_rows(sum(self.sides.sizes))]


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommunityBlock(Block):
    """Its name is that of the edges' site."""

    def _data(self, snapshot: Snapshot) -> _Data:
        law, volumes = (snapshot.sites[name]["fn"] for name in (self.name, self.sites[3]))
        return _Data(law.measure, law.links, law.multigraph, volumes, law.sides)

    def data(self, state: Communities, context: Context) -> _Data:
        return self._data(context.snapshot)

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        law = copy.copy(snapshot.sites[self.name]["fn"])
        law.log_jumps = log_strengths(values[self.sites[2]], values[self.sites[3]], law.sides)
        return {self.name: law.log_prob(law.links.counts)}

    def values(self, state: Communities) -> Values:
        own = (
            state.log_root[: len(state.tables)],
            jnp.exp(state.log_root[len(state.tables) :]).reshape(state.tilt.shape),
            state.log_weights,
            state.log_volumes,
        )
        return dict(zip(self.sites, own, strict=True))

    def draws(self, state: Communities) -> Values:
        in_use = jnp.sum(state.ends.sum(0) > 0, dtype=jnp.int32)
        return self.values(state) | {f"{self.name}_num_communities": in_use}

    def start(self, key: Array, snapshot: Snapshot) -> Communities:
        """Communities die more readily than they are born, so most of the capacity is filled."""
        tilt = jnp.ones(snapshot.sites[self.sites[1]]["fn"].batch_shape)
        degrees = jnp.append(snapshot.sites[self.sites[0]]["fn"].degrees, tilt)
        (room,) = snapshot.sites[self.sites[3]]["fn"].event_shape
        count = max(3 * room // 4, 1)
        log_weights = jnp.log(degrees)[:, None] + standard_normal(key, (len(degrees), room))
        log_volumes = jnp.where(np.arange(room) < count, jnp.log(degrees.sum() / count / 2), -30.0)
        ends = jnp.zeros((len(degrees) - tilt.size, room))
        log_root = jnp.log(degrees / degrees.mean() / 4)
        return Communities(ends, ends[:, 0], tilt, log_root, log_weights, log_volumes)

    def moves(self) -> tuple[Move, ...]:
        return Move("edge_communities", _allocate), Move("tables", _tables)

    def marginal(self, state: Communities, now: Snapshot) -> Callable[[Snapshot], Array]:
        def log_marginal(snapshot: Snapshot) -> Array:
            data = self._data(snapshot)
            tables = state.tables
            measure = data.measure
            each = by_node(data.measure, data.sides)
            volumes = data.volumes
            shrinkage = (tables - each.discount) * data.by_node(jnp.log(measure.rate + state.tilt))
            of_root = (
                log_seen_factors(each, tables)
                - shrinkage.sum()
                - measure.laplace_exponent(state.tilt).sum()
            )
            shapes = volumes.shapes + state.ends.sum(0) / 2
            return (
                of_root
                + (volumes.shapes * jnp.log(volumes.rate) - shapes * jnp.log1p(volumes.rate)).sum()
            )

        return log_marginal

    def completions(self) -> tuple[Move, ...]:
        return (Move("community_weights", _weights),)


def _allocate(key: Array, state: Communities, law: _Data) -> tuple[Communities, Info]:
    """Each link's latent edges, and the community of each."""
    count_key, key = split(key)
    links = law.links
    strengths = state.strengths(law.sides)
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


def _tables(key: Array, state: Communities, law: _Data) -> tuple[Communities, Info]:
    """With the communities' measures integrated out: their U, and the Chinese restaurants' tables."""
    latent_key, key = split(key)
    root = jnp.exp(state.log_root)
    room = state.ends.shape[1]
    sizes = law.sides.totals(state.ends)
    masses = law.sides.totals(root)[:, None]
    log_shares = log_beta_pair(latent_key, masses, jnp.maximum(sizes, 1), sizes.shape)[0]

    # The first end in each cell opens a table for certain.
    def visit(batch: Array, cells: Array, ranks: Array, tables: Array) -> Array:
        own = root[cells // room]
        opens = open_uniform(key, cells.shape, batch) * (own + ranks + 1) < own
        return tables.at[cells // room].add(as_float(opens), mode="drop")

    later = jnp.maximum(state.ends - 1, 0).reshape(-1)
    tables = over_units(later, visit, as_float(state.ends > 0).sum(1), len(law.links.counts))
    tilt = -jnp.where(sizes > 0, log_shares, 0.0).sum(1)
    return state._replace(tables=tables, tilt=tilt.reshape(state.tilt.shape)), Info()


def _weights(key: Array, state: Communities, law: _Data) -> tuple[Communities, Info]:
    """The root given the tables, the communities' measures given the root, and their volumes."""
    keys = split(key, 4)
    measure = law.measure
    seen = log_gamma(keys[0], state.tables - law.by_node(measure.discount)) - law.by_node(
        jnp.log(measure.rate + state.tilt)
    )
    log_root = jnp.append(seen, jnp.log(tilted_totals(keys[1], measure, state.tilt)))
    shapes = (
        jnp.pad(state.ends, ((0, state.tilt.size), (0, 0)))
        + jnp.maximum(jnp.exp(log_root), LEAST_SHAPE)[:, None]
    )
    log_volumes = log_gamma(keys[2], law.volumes.shapes + state.ends.sum(0) / 2)
    log_volumes -= jnp.log1p(law.volumes.rate)
    moved = state._replace(
        log_root=log_root, log_weights=log_gamma(keys[3], shapes), log_volumes=log_volumes
    )
    return moved, Info()


def _offer(name: str, reading: Reading, options: Options) -> CommunityBlock:
    own = tuple(f"{name}_{part}" for part in PARTS)
    laws = zip(
        (*own, name), (NodeJumps, TotalMass, LogGammas, LogGammas, CommunityEdges), strict=True
    )
    for other, law in laws:
        site = (reading.sites if other == name else reading.latents).get(other)
        if site is None or type(site["fn"]) is not law or is_scaled(site) or reading.foreign:
            raise Declined(f'a handler has changed "{other}", or the kernel is a block of Gibbs')
    (room,) = reading.sites[own[3]]["fn"].event_shape
    return CommunityBlock(
        name=name,
        sites=own,
        terms=(*own, name),
        vouched=own,
        reason="only the edges depend on the graph's communities",
        sweeps=options.sweeps or 1,
        overflow_message=(
            f'All {room} communities of "{name}" are in use, so the data may need more. Run again '
            f"with num_communities={2 * room}."
        ),
    )


offers.register(CommunityEdges, lambda _: (_offer,))
