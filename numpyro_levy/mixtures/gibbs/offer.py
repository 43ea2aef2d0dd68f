"""Which models the moves of a mixture account for, and which method suits them."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_levy.core.request import Request
from numpyro_levy.infer.block import Declined, Options
from numpyro_levy.infer.measure_block import claim_measure
from numpyro_levy.infer.model import Snapshot, is_scaled
from numpyro_levy.infer.reading import Reading, UnsupportedModel
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.mixtures.bases import NormalInverseGamma
from numpyro_levy.mixtures.gibbs.block import MixtureBlock
from numpyro_levy.mixtures.gibbs.hierarchy import HierarchyBlock
from numpyro_levy.mixtures.gibbs.plate import PlateBlock
from numpyro_levy.mixtures.gibbs.split_merge import MANY_UNITS
from numpyro_levy.mixtures.observed import ObservedMixture, mixture_of

# The automatic choice is collapsed up to this many rows. Vectors get half as far.
MAX_COLLAPSED_ROWS = 2000
# For univariate normals on one CPU, a collapsed sweep is as cheap as the other and mixes better.
MAX_COLLAPSED_NORMALS = 30_000
# A collapsed step reads every number of every cluster's tracker, and is too slow beyond this many.
MAX_TRACKED = 2000
# Up to this many scalars, collapsed steps split a cluster soon enough without split-merge moves.
MAX_WITHOUT_SPLITS = 100
# NumPyro's censored laws subtract a mixture's cdf from 1, which leaves few digits in the tails.
CENSORED_TOLERANCE = 0.05


def offer_mixture(name: str, reading: Reading, options: Options) -> MixtureBlock:
    g = ObservedMixture(reading.sites[name]).mixture.g
    root = claim_measure(reading, g.root or g.name)
    group = claim_measure(reading, g.name) if g.root else None
    own = [*root.site_laws, *(group.site_laws if group else ())]
    likelihoods = reading.children(own)
    parts = [_read_likelihood(reading, other, g.name, own) for other in likelihoods]
    if name not in likelihoods:
        raise Declined(f'"{name}" does not depend on the sites of its measure')
    if root.located or root.parent is not None:
        raise Declined(f'crm("{root.prefix}") depends on the atom, or on a further measure')
    fields = MixtureBlock.fields_of(root, reading, likelihoods) | _data_fields(reading, root, parts)
    if reading.foreign and not fields["is_tilted_gamma"]:
        raise Declined("as a block of Gibbs, the moves need a generalised gamma measure")
    if options.split_merge and not fields["is_tilted_gamma"]:
        raise UnsupportedModel(
            f'split_merge = True needs a generalised gamma measure under "{name}". Leave it out.'
        )
    plate_shape = jnp.shape(reading.sites[root.jump_site]["value"])[:-1]
    if group is not None:
        return _hierarchy(fields, reading, group, options)
    fields |= _method_fields(fields, root, parts, options, math.prod(plate_shape))
    if not plate_shape:
        return MixtureBlock(**fields)
    is_plain = all(part.units is None for part in parts) and not fields["gap_capacity"]
    if len(plate_shape) > 1 or reading.foreign or not (is_plain and _is_collapsible(fields)):
        raise Declined(
            "in a plate, the moves need one plate, a generalised gamma measure, a conjugate base "
            "and complete rows without subjects, and cannot be a block of Gibbs"
        )
    fields["has_pilot"] = False
    return PlateBlock(**fields, num_members=plate_shape[0])


def _read_likelihood(reading: Reading, name: str, measure: str, own: list[str]) -> ObservedMixture:
    site = reading.sites[name]
    mixture = mixture_of(site)
    if mixture is None or mixture.g.name != measure:
        raise Declined(f'"{name}" also depends on {own}, and is not a mixture over "{measure}"')
    if is_scaled(site):
        raise Declined(f'"{name}" is scaled, and a power of a mixture is no sum over its atoms')
    data = ObservedMixture(site)
    data.check()
    if not data.num_units:
        raise ValueError(f"{name} is empty: give at least one observation.")
    return data


def _is_collapsible(fields: dict[str, Any]) -> bool:
    return fields["is_conjugate"] and fields["is_tilted_gamma"]


def _data_fields(reading: Reading, root: Request, parts: list[ObservedMixture]) -> dict[str, Any]:
    is_conjugate = all(part.is_conjugate for part in parts)
    counts = {part.name: part.num_units for part in parts}

    def inputs(snapshot: Snapshot) -> dict[str, Any]:
        found = [ObservedMixture(snapshot.sites[name], count) for name, count in counts.items()]
        return {
            "data": [
                (part.y, part.flat_covariates) if is_conjugate else part.log_kernel(pool)
                for part in found
            ],
            "layout": [(part.present, part.units, part.members) for part in found],
        }

    pool = root.base.build(lambda _, part: jnp.ones((1, *part.event_shape)))
    has_others = len(reading.latents) + len(reading.foreign) > len(root.site_laws)
    sources = (
        reading.sources(inputs) if has_others else dict.fromkeys(("data", "layout"), frozenset())
    )
    if moving := sorted(sources["layout"]):
        raise Declined(f"the masks, groups or subjects of the rows depend on {moving}")
    imputes = is_conjugate and root.base.conjugate.imputes
    kind = "a conjugate base" if is_conjugate else "a kernel that is not conjugate"
    return {
        "reason": f"only the mixture at {list(counts)} depends on the measure, with {kind}",
        "unit_counts": tuple(counts.values()),
        "is_conjugate": is_conjugate,
        "is_tilted_gamma": isinstance(root.levy, GeneralizedGammaProcess),
        "data_move": bool(sources["data"]),
        "gap_capacity": sum(math.prod(part.shape) for part in parts) * imputes,
        "check_tolerance": CENSORED_TOLERANCE * any(part.censoring is not None for part in parts),
    }


def _method_fields(
    fields: dict[str, Any],
    root: Request,
    parts: list[ObservedMixture],
    options: Options,
    members: int,
) -> dict[str, Any]:
    n, base = -(-sum(fields["unit_counts"]) // members), root.base.conjugate
    has_rows = _is_collapsible(fields) and all(part.units is None for part in parts)
    is_scalar = not parts[0].mixture.event_shape and parts[0].mixture.covariates is None
    limit = MAX_COLLAPSED_ROWS // (1 if is_scalar else 2)
    if options.on_one_cpu and isinstance(base, NormalInverseGamma):
        limit = MAX_COLLAPSED_NORMALS
    is_cheap = has_rows and sum(x.size for x in jax.tree.leaves(base.tracker())) <= MAX_TRACKED
    is_wanted = (
        is_cheap and n <= limit if options.method == "auto" else options.method == "collapsed"
    )
    is_collapsed = has_rows and is_wanted
    by_default = not (is_collapsed and is_scalar and n <= MAX_WITHOUT_SPLITS)
    splits = by_default if options.split_merge is None else options.split_merge
    return {
        "method": "collapsed" if is_collapsed else "conditional",
        "splits": splits and fields["is_tilted_gamma"] and n > 1,
        "has_pilot": has_rows and n >= MANY_UNITS,
        # A collapsed step draws the measure only once, after all its passes over the labels.
        "sweeps": 1 if is_collapsed else options.sweeps_for(n),
        "label_sweeps": options.sweeps_for(n),
    }


def _hierarchy(
    fields: dict[str, Any], reading: Reading, group: Request, options: Options
) -> HierarchyBlock:
    shape = jnp.shape(reading.sites[group.jump_site]["value"])[:-1]
    if reading.foreign or len(shape) > 1 or jnp.ndim(group.levy.discount):
        raise Declined(
            "a hierarchy's moves need one plate and one discount for its groups, and cannot be a "
            "block of Gibbs"
        )
    if not fields["is_tilted_gamma"] or group.parent is None or group.parent.name != fields["name"]:
        raise Declined("a hierarchy's moves need two levels, and a generalised gamma root")
    if fields["keep"] and not group.keep:
        raise Declined("the root keeps its remainder and the groups drop theirs")
    sites, n = (*fields["sites"], group.jump_site), sum(fields["unit_counts"])
    likelihoods = fields["terms"][len(fields["sites"]) :]
    fields.update(sites=sites, vouched=sites, terms=(*sites, *likelihoods))
    return HierarchyBlock(
        **fields,
        splits=fields["is_conjugate"] and n > 1 and options.split_merge is not False,
        sweeps=options.sweeps_for(n),
        group_name=group.prefix,
        group_shape=shape,
        group_keep=group.keep,
        is_gamma=group.law.is_gamma,
    )
