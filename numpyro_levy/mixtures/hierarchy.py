"""A measure with those above it, as the blocks of mixtures and of draws claim them."""

from typing import Any

import jax
import jax.numpy as jnp

from numpyro_levy._arrays import Numeric
from numpyro_levy.clustering.hierarchy import HierarchicalWeights, Tier
from numpyro_levy.clustering.state import Groups
from numpyro_levy.clustering.weights import FlatWeights
from numpyro_levy.core.request import Request
from numpyro_levy.infer.block import Declined, Options
from numpyro_levy.infer.measure_block import claim_measure
from numpyro_levy.infer.model import Snapshot
from numpyro_levy.infer.reading import Reading


def claim_hierarchy(reading: Reading, name: str) -> list[Request]:
    """From the root down to the measure of this name."""
    measures = [claim_measure(reading, name)]
    while measures[0].parent is not None:
        measures.insert(0, claim_measure(reading, measures[0].parent.name))
    if measures[0].located:
        raise Declined(f'crm("{measures[0].prefix}") depends on the atom')
    return measures


def weights_for(
    root: Request, groups: list[Request], reading: Reading, options: Options
) -> FlatWeights:
    if not groups:
        return FlatWeights(on_one_cpu=options.on_one_cpu)
    if reading.foreign or any(jnp.ndim(group.levy.discount) for group in groups):
        raise Declined(
            "a hierarchy's moves need one discount for each level, and cannot be a block of Gibbs"
        )
    if root.keep and not all(group.keep for group in groups):
        raise Declined("the root keeps its remainder and the groups drop theirs")
    tiers = tuple(
        Tier(g.prefix, jnp.shape(reading.sites[g.jump_site]["value"])[:-1], g.keep, g.law.is_gamma)
        for g in groups
    )
    return HierarchicalWeights(on_one_cpu=options.on_one_cpu, tiers=tiers, keep=root.keep)


def groups_of(snapshot: Snapshot, name: str) -> Groups:
    """A level's distribution, with its groups along one axis."""
    request: Any = snapshot.requests[name]
    shape = jnp.shape(snapshot.sites[request.jump_site]["value"])[:-1]

    def flat(values: Numeric) -> Numeric:
        return jnp.broadcast_to(values, shape).reshape(-1) if jnp.ndim(values) else values

    parents = jnp.broadcast_to(request.parent.member_indices(), shape).reshape(-1)
    return Groups(jax.tree.map(flat, request.levy), parents if request.parent.root else None)
