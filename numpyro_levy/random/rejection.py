"""Vectorised rejection sampling that cannot hang."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Shape, select
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import exprel, log1prel
from numpyro_levy.special.log_concave import Peak

MAX_TRIES = 1000


def until_accepted(
    key: Array,
    propose: Callable[[Array], tuple[Array, Array]],
    uniforms_shape: Shape,
    max_tries: int = MAX_TRIES,
    pooled: bool = False,
) -> Array:
    """An accepted proposal for each element, or NaN after `max_tries`.

    `propose(uniforms)` returns candidates and whether each is *rejected*, so that a comparison with
    NaN accepts, and NaN parameters end the loop at once. The flags' axes lead the candidates'.

    `pooled` says that the elements along the first axis have one distribution. They then share their
    accepted proposals, so the unluckiest of them does not set the number of rounds.
    """
    propose = jax.jit(propose)  # traced once for both uses
    like, flags = jax.eval_shape(
        propose, jax.ShapeDtypeStruct(uniforms_shape, jnp.result_type(float))
    )
    store = _store_in_order if pooled and flags.shape[0] > 1 else _store_in_place

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, waiting, tries = state
        return *store(
            values, waiting, *propose(open_uniform(key, uniforms_shape, tries))
        ), tries + 1

    start = (jnp.full(like.shape, jnp.nan, like.dtype), jnp.ones(flags.shape, bool), jnp.int32(0))
    return lax.while_loop(lambda state: state[1].any() & (state[2] < max_tries), attempt, start)[0]


def _store_in_place(
    values: Array, waiting: Array, candidates: Array, rejected: Array
) -> tuple[Array, Array]:
    return select(waiting & ~rejected, candidates, values), waiting & rejected


def _store_in_order(
    values: Array, waiting: Array, candidates: Array, rejected: Array
) -> tuple[Array, Array]:
    """Accepted candidates take the first free places along the first axis."""
    places, *others = jnp.indices(waiting.shape, sparse=True)
    filled = (~waiting).sum(0) + jnp.cumsum(~rejected, axis=0)
    slots = jnp.where(rejected, len(values), filled - 1)
    return values.at[slots, *others].set(candidates, mode="drop"), places >= filled[-1]


def truncated_exponential_quantile(share: Array, rate: Array, width: Array) -> Array:
    """The quantile of the density proportional to e^(-rate x) on [0, width], for rate >= 0."""
    steep = rate * width > 1
    span = jnp.where(steep, 1.0, width)
    gentle = share * span * exprel(-rate * span)
    gentle = gentle * log1prel(jnp.where(steep, 0.0, -rate * gentle))
    finite = jnp.isfinite(width) & steep
    kept = jnp.where(finite, -jnp.expm1(-rate * jnp.where(finite, width, 1.0)), 1.0)
    return jnp.where(steep, -jnp.log1p(-share * kept) / jnp.where(steep, rate, 1.0), gentle)


def envelope_sampler(peak: Peak) -> Callable[[Array], tuple[Array, Array]]:
    """A proposal for a log-concave density, which is accepted about two times in three.

    The envelope is flat until the density has fallen by 1/e, and concavity puts the density
    below the secant's exponential beyond that (Devroye 1986, section VII.2). The function returned
    maps uniforms of shape (2, ...) to a candidate and its log acceptance probability.
    """
    room = jnp.stack([-peak.low, peak.high])
    flat = jnp.minimum(peak.reach(1.0), room)
    drop = jnp.maximum(-jnp.stack([peak.log_ratio(-flat[0]), peak.log_ratio(flat[1])]), 0.0)
    rate = jnp.where(room > flat, drop / flat, 1.0)
    kept = -jnp.expm1(-rate * (room - flat))
    tail = jnp.exp(-drop) * kept / rate
    left_share = (flat + tail)[0] / (flat + tail).sum(0)
    flat_share = flat / (flat + tail)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        left = uniforms[0] < left_share

        def side(pair: Array) -> Array:
            return jnp.where(left, pair[0], pair[1])

        piece = jnp.where(left, uniforms[0] / left_share, (1 - uniforms[0]) / (1 - left_share))
        on_flat = piece <= side(flat_share)
        beyond = -jnp.log(1 - uniforms[1] * side(kept)) / side(rate)
        distance = jnp.where(on_flat, uniforms[1] * side(flat), side(flat) + beyond)
        offset = jnp.where(left, -distance, distance)
        log_envelope = jnp.where(on_flat, 0.0, -side(drop) - side(rate) * beyond)
        return offset, peak.log_ratio(offset) - log_envelope

    return propose


def sample_peak(key: Array, peak: Peak, shape: Shape) -> Array:
    """Exact draws of the offset from the peak. `shape` ends in the peak's batch shape."""
    batch_shape = shape[len(shape) - peak.low.ndim :]
    count = math.prod(shape[: len(shape) - peak.low.ndim])
    envelope = envelope_sampler(peak)

    def propose(uniforms: Array) -> tuple[Array, Array]:
        offset, log_acceptance = envelope(uniforms[:2])
        return offset, jnp.log(uniforms[2]) > log_acceptance

    return until_accepted(key, propose, (3, count, *batch_shape), pooled=True).reshape(shape)
