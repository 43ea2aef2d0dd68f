"""The forward and backward passes over packed sequences (Rabiner 1989).

Messages are scaled to sum to 1. Arrays are steps by states.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import HIGHEST, by_precision
from numpyro_levy._native import Index, natively, read, search, vector_times
from numpyro_levy.special.quadrature import LOG_ZERO


class Chain(NamedTuple):
    """The weight of a path is the product of its `fits` and, except at starts, of its `moves`."""

    fits: Array
    moves: Array
    is_start: Array

    @classmethod
    def of(cls, log_fits: Array, log_moves: Array, is_start: Array) -> tuple["Chain", Array]:
        """The chain, and the log of the factor that was taken out of each step's fits."""
        log_fits = jnp.maximum(log_fits, LOG_ZERO)
        log_scales = lax.stop_gradient(log_fits.max(1))
        fits = jnp.exp(log_fits - log_scales[:, None])
        return cls(fits, jnp.exp(floored(log_moves)), jnp.asarray(is_start)), log_scales


def floored(log_moves: Array) -> Array:
    """No move is rarer than this, so a message that underflows can never matter."""
    return jnp.maximum(log_moves, math.log(by_precision(1e-15, 1e-100)))


def _forward(chain: Chain) -> tuple[Array, Array]:
    def step(last: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        fits, is_start = inputs
        joint = fits * jnp.where(is_start, 1.0, vector_times(last, chain.moves))
        total = joint.sum()
        return joint / total, (joint / total, total)

    return lax.scan(step, jnp.ones_like(chain.moves[0]), (chain.fits, chain.is_start))[1]


@jax.custom_jvp
def forward(chain: Chain) -> tuple[Array, Array]:
    """Each state's chance given the steps so far, and each step's weight given those before it."""
    return natively(_forward, chain)


forward.defjvp(lambda primals, tangents: jax.jvp(_forward, primals, tangents))


def _ends(chain: Chain) -> Array:
    return jnp.append(chain.is_start[1:], True)


def backward(chain: Chain) -> Array:
    """For each step and state, the weight of the later steps, up to a factor for each step."""
    ends = _ends(chain)
    later = forward(Chain(chain.fits[::-1], chain.moves.T, ends[::-1]))[0][::-1]
    ahead = jnp.matmul(jnp.roll(later, -1, 0), chain.moves.T, precision=HIGHEST)
    return jnp.where(ends[:, None], 1.0, ahead)


def _draw_backwards(filtered: Array, arrivals: Array, ends: Array, uniforms: Array) -> Array:
    def step(following: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        chances, is_end, uniform = inputs
        weights = chances * jnp.where(is_end, 1.0, read(arrivals, following))
        state = search(weights, uniform)
        return state, state

    return lax.scan(step, Index(0), (filtered, ends, uniforms), reverse=True)[1]


def draw_path(uniforms: Array, chain: Chain) -> tuple[Array, Array]:
    """A path in proportion to its weight, and the forward messages (Chib 1996)."""
    chain = lax.stop_gradient(chain)
    filtered = natively(_forward, chain)[0]
    path = natively(_draw_backwards, filtered, chain.moves.T, _ends(chain), uniforms)
    return path.astype(jnp.int32), filtered


def log_chances(path: Array, chain: Chain, filtered: Array) -> Array:
    """Terms, one for each step, that add up to the log chance that `draw_path` gives this path."""
    weights = filtered * jnp.where(_ends(chain)[:, None], 1.0, chain.moves.T[jnp.roll(path, -1)])
    return jnp.log(jnp.take_along_axis(weights, path[:, None], 1)[:, 0] / weights.sum(1))


def restricted(
    log_fits: Array, log_moves: Array, states: Array, labels: Array, is_free: Array, is_start: Array
) -> Chain:
    """The chain of the free steps among `states`, given the labels of the other steps.

    `log_moves` is among all labels, with a last row for the starts. A fixed neighbour acts on a free
    step as an observation does.
    """
    log_moves = floored(log_moves)
    opens = is_start | ~jnp.roll(is_free, 1)
    closes = ~jnp.roll(is_start | is_free, -1)
    entries = jnp.pad(log_moves[:, states], ((1, 0), (0, 0)))
    exits = jnp.pad(log_moves[states].T, ((1, 0), (0, 0)))
    before = jnp.where(is_start, len(log_moves) - 1, jnp.roll(labels, 1))
    log_fits += entries[opens * (before + 1)] + exits[closes * (jnp.roll(labels, -1) + 1)]
    return Chain.of(log_fits, log_moves[states][:, states], opens | ~is_free)[0]
