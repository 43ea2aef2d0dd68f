"""Which sites of a model play which part in Y = mean + (Z ∘ W) A + noise.

Shapes and dependencies suggest the parts, and the engine's check has the last word. Where the shapes
allow several readings, as for square data, each is offered in turn.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import MixtureSameFamily, Normal, constraints

from numpyro_levy._arrays import is_traced
from numpyro_levy._checks import finite_data
from numpyro_levy.core.owners import is_elementwise
from numpyro_levy.distributions.wrappers import unmask, unwrap
from numpyro_levy.features.cut_normal import CutNormal
from numpyro_levy.features.indian_buffet import IndianBuffet
from numpyro_levy.features.linear_block import LinearGaussianBlock, overflow_message
from numpyro_levy.infer.block import Block, Declined, Options
from numpyro_levy.infer.model import Snapshot, is_scaled
from numpyro_levy.infer.reading import Reading

MAX_READINGS = 4


def _shape(reading: Reading, name: str) -> tuple[int, ...]:
    return jnp.shape(reading.sites[name]["value"])


def _is_normal(reading: Reading, name: str) -> bool:
    return type(unwrap(reading.sites[name]["fn"])) is Normal


def _is_slab(reading: Reading, name: str) -> bool:
    """A mixture of normals lets a feature have a few large values and many small ones."""
    law = unwrap(reading.sites[name]["fn"])
    inner = unwrap(law.component_distribution) if type(law) is MixtureSameFamily else law
    return type(inner) is Normal


def _readings(
    reading: Reading, name: str, observed: str, of_mean: list[str]
) -> Iterator[dict[str, Any]]:
    """The likeliest first: a slab goes with the buffet on the columns, as in factor analysis."""
    (rows, room), shape = _shape(reading, name), _shape(reading, observed)
    normals = [x for x in of_mean if _is_normal(reading, x)]
    slabs = [x for x in of_mean if _is_slab(reading, x) and _shape(reading, x) == (rows, room)]
    for slab, is_unusual, is_turned in itertools.product(
        [*slabs, None], (False, True), (False, True)
    ):
        is_transposed = (slab is not None) != is_unusual
        has_features_last = is_transposed != is_turned
        own, size = shape[::-1] if is_transposed else shape
        wanted = (size, room) if has_features_last else (room, size)
        for weights in normals if own == rows else ():
            if weights != slab and _shape(reading, weights) == wanted:
                yield {
                    "weights": weights,
                    "slab": slab,
                    "is_transposed": is_transposed,
                    "has_features_last": has_features_last,
                }


def _vectors(reading: Reading, names: Any, size: int, child: str) -> list[str]:
    """Those sites that have `size` independent entries, and no other child."""
    return [
        name
        for name in reading.latents
        if name in names
        and max(_shape(reading, name), default=1) == math.prod(_shape(reading, name)) == size > 1
        and reading.children([name]) == [child]
        and not unwrap(reading.sites[name]["fn"]).event_shape
        and not reading.sites[name]["fn"].support.is_discrete
        and unmask(reading.sites[name]["fn"])[1] is None
        and not is_scaled(reading.sites[name])
    ]


def _scale_site(reading: Reading, child: str, size: int, others: frozenset) -> str | None:
    """The site that sets each of the `size` scales of this normal site, entry by entry."""

    def scale_at(name: str, value: Array) -> Array:
        sites = reading.model.run(reading.values(reading.latents) | {name: value}).sites
        return jnp.reshape(unmask(sites[child]["fn"])[0].scale, value.shape)

    if jnp.size(getattr(unmask(reading.sites[child]["fn"])[0], "scale", 0)) != size:
        return None
    found = _vectors(reading, reading.parents[child] - others, size, child)
    return next(
        (x for x in found if is_elementwise(partial(scale_at, x), reading.values([x])[x])), None
    )


def _feature_scale(reading: Reading, child: str, room: int, axis: int) -> str | None:
    """The site that sets one scale along this axis of a normal site, and leaves its mean alone."""
    law = unmask(reading.sites[child]["fn"])[0]
    if type(law) is not Normal or (1, 1, *jnp.shape(law.scale))[axis] != room:
        return None
    of_mean = reading.sources(lambda x: {"": unmask(x.sites[child]["fn"])[0].loc})[""]
    return _scale_site(reading, child, room, of_mean)


def _further_sites(
    reading: Reading, name: str, observed: str, parts: dict[str, Any], sources: dict[str, frozenset]
) -> dict[str, Any]:
    """Vectors that the block can draw all at once. Any other site is left to the general move."""
    room, width = _shape(reading, name)[1], _shape(reading, observed)[1]
    only_mean = sources["mean"] - sources["noise"] - sources["cuts"] - {name, *parts.values()}
    intercepts = [
        x for x in _vectors(reading, only_mean, width, observed) if _is_normal(reading, x)
    ]
    gain = next(
        (
            x
            for x in _vectors(reading, only_mean, room, observed)
            if unwrap(reading.sites[x]["fn"]).support is constraints.positive
        ),
        None,
    )
    feature_axes = {"weights": -1 if parts["has_features_last"] else -2, "slab": -1}
    scales = [
        _feature_scale(reading, parts[part], room, axis)
        for part, axis in feature_axes.items()
        if parts[part]
    ]
    noise_size = max(jnp.shape(unmask(reading.sites[observed]["fn"])[0].scale), default=1)
    return {
        "intercept": next(iter(intercepts), None),
        "noise": _scale_site(reading, observed, noise_size, sources["mean"] | sources["cuts"]),
        "feature_scales": tuple(filter(None, [*scales, gain])),
        "gain": gain,
    }


def offer_linear_gaussian(name: str, reading: Reading, options: Options, rank: int) -> Block | None:
    if name not in reading.latents:
        return None
    buffet = reading.sites[name]
    children = reading.children([name])
    unlike = Declined(
        f'the data are not a mean plus "{name}" @ weights, or ("{name}" * values) @ weights, plus '
        "normal noise, with normal weights. With values, those and the weights must be centred"
    )
    is_plain = type(unwrap(buffet["fn"])) is IndianBuffet and not is_scaled(buffet)
    is_plain = is_plain and unwrap(buffet["fn"]).effort is None
    if not is_plain or jnp.ndim(buffet["value"]) != 2 or len(children) != 1:
        raise unlike
    site = reading.sites[observed := children[0]]
    law, present = unmask(site["fn"])
    is_cut = type(unmask(site["fn"])[0]) is CutNormal
    if not site["is_observed"] or np.ndim(site["value"]) != 2:
        raise unlike
    if not (type(law) is Normal or (is_cut and not is_scaled(site))):
        raise unlike

    def inputs(snapshot: Snapshot) -> dict[str, Any]:
        now = snapshot.sites[observed]
        law, present = unmask(now["fn"])
        cuts = (getattr(law, "cutpoints", None), present, now["value"])
        return {"mean": law.loc, "noise": (law.scale, now["scale"]), "cuts": cuts}

    sources = reading.sources(inputs)
    of_mean = [x for x in reading.latents if x in sources["mean"] and x != name]
    parts = next(itertools.islice(_readings(reading, name, observed, of_mean), rank, None), None)
    if parts is None:
        raise unlike
    linear = (name, *filter(None, (parts["weights"], parts["slab"])))
    if set(linear) & (sources["noise"] | sources["cuts"]).union(
        *(reading.parents[x] for x in linear)
    ):
        raise unlike
    if not is_cut and not is_traced((present, site["value"])):
        seen = np.where(True if present is None else present, site["value"], 0.0)
        finite_data(f"{observed} (mask the missing entries)", seen)
    further: dict[str, Any] = {"intercept": None, "noise": None, "feature_scales": (), "gain": None}
    if options.shares:
        further = _further_sites(reading, name, observed, parts, sources)
    own = tuple(filter(None, (further["intercept"], further["noise"], *further["feature_scales"])))
    sites = (*linear, *own)
    if any(reading.parents[x] & set(sites) for x in own):
        raise unlike
    has_placeholder = f"{observed.removesuffix('_observed')}_unobserved" in reading.sites
    product = " * ".join(f'"{x}"' for x in (name, parts["slab"]) if x)
    return LinearGaussianBlock(
        name=name,
        sites=sites,
        terms=(*sites, observed),
        vouched=(name, *own),
        reason=f'"{observed}" is a mean plus {product} @ "{parts["weights"]}" plus normal noise',
        is_guess=True,
        sweeps=options.sweeps_for(
            max(np.shape(site["value"])) if parts["slab"] else _shape(reading, name)[0]
        ),
        overflow_message=overflow_message(name, _shape(reading, name)[1]),
        observed=observed,
        is_cut=is_cut,
        has_gaps=present is not None,
        mean_moves=bool((sources["mean"] | sources["cuts"]) - set(sites)),
        noise_moves=bool(sources["noise"] - set(sites)),
        stores_imputed=present is not None and not has_placeholder and not is_cut,
        **parts,
        **further,
    )


LINEAR_OFFERS: tuple[Callable[..., Any], ...] = tuple(
    partial(offer_linear_gaussian, rank=rank) for rank in range(MAX_READINGS)
)
