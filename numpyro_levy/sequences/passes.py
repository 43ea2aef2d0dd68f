"""The forward and backward passes over packed sequences (Rabiner 1989).

Messages are scaled to sum to 1. Arrays are steps by states.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import HIGHEST, Numeric, by_precision
from numpyro_levy._native import Index, natively, read, search, vector_times
from numpyro_levy.infer import policy
from numpyro_levy.special.quadrature import LOG_ZERO


class MarkovChain(NamedTuple):
    """The weight of a path is the product of its `fits` and, except at starts, of its `moves`."""

    fits: Array
    moves: Array
    is_start: Array

    @classmethod
    def of(cls, log_fits: Array, log_moves: Array, is_start: Array) -> tuple["MarkovChain", Array]:
        """The chain, and the log of the factor that was taken out of each step's fits."""
        log_fits = jnp.maximum(log_fits, LOG_ZERO)
        log_scales = lax.stop_gradient(log_fits.max(1))
        fits = jnp.exp(log_fits - log_scales[:, None])
        return cls(fits, jnp.exp(floored(log_moves)), jnp.asarray(is_start)), log_scales


def floored(log_moves: Array) -> Array:
    """No move is rarer than this, so a message that underflows can never matter."""
    return jnp.maximum(log_moves, math.log(by_precision(1e-15, 1e-100)))


def _forward(chain: MarkovChain, before: Array | None = None) -> tuple[Array, Array]:
    def step(last: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        fits, is_start = inputs
        joint = fits * jnp.where(is_start, 1.0, vector_times(last, chain.moves))
        total = joint.sum()
        return joint / total, (joint / total, total)

    before = jnp.ones_like(chain.moves[0]) if before is None else before
    return lax.scan(step, before, (chain.fits, chain.is_start))[1]


def _chunks(steps: Array) -> Array:
    """About as many chunks as each has steps. The last is padded with ones."""
    length = math.isqrt(len(steps)) + 1
    padding = [(0, -len(steps) % length)] + [(0, 0)] * (steps.ndim - 1)
    return jnp.pad(steps, padding, constant_values=1).reshape(-1, length, *steps.shape[1:])


def _forward_in_chunks(chain: MarkovChain) -> tuple[Array, Array]:
    """The same in 3√T serial steps. Each chunk is first run from every state, and then from its message."""

    def run(fits: Array, is_start: Array, before: Array) -> tuple[Array, Array]:
        return _forward(MarkovChain(fits, chain.moves, is_start), before)

    def transfer(fits: Array, is_start: Array) -> tuple[Array, Array]:
        each_state = jnp.eye(len(chain.moves), dtype=fits.dtype)
        filtered, totals = jax.vmap(run, (None, None, 0))(fits, is_start, each_state)
        return filtered[:, -1], jnp.log(totals).sum(1)

    def across(before: Array, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = jax.nn.softmax(jnp.log(before) + chunk[1] - chunk[1].max())
        return vector_times(shares, chunk[0]), before

    chunks = (_chunks(chain.fits), _chunks(chain.is_start))
    size = len(chain.fits)
    messages = lax.scan(across, jnp.ones_like(chain.moves[0]), jax.vmap(transfer)(*chunks))[1]
    filtered, totals = jax.vmap(run)(*chunks, messages)
    return filtered.reshape(-1, len(chain.moves))[:size], totals.ravel()[:size]


@jax.custom_jvp
def forward(chain: MarkovChain) -> tuple[Array, Array]:
    """Each state's probability given the steps so far, and each step's weight given those before it."""
    if policy.scans_in_chunks(len(chain.fits)):
        return _forward_in_chunks(chain)
    return natively(_forward, chain)


forward.defjvp(lambda primals, tangents: jax.jvp(_forward, primals, tangents))


def _ends(chain: MarkovChain) -> Array:
    return jnp.append(chain.is_start[1:], True)


def backward(chain: MarkovChain) -> Array:
    """For each step and state, the weight of the later steps, up to a factor for each step."""
    ends = _ends(chain)
    later = forward(MarkovChain(chain.fits[::-1], chain.moves.T, ends[::-1]))[0][::-1]
    ahead = jnp.matmul(jnp.roll(later, -1, 0), chain.moves.T, precision=HIGHEST)
    return jnp.where(ends[:, None], 1.0, ahead)


def _draw_backwards(
    filtered: Array, arrivals: Array, ends: Array, uniforms: Array, after: Numeric = 0
) -> Array:
    def step(following: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        chances, is_end, uniform = inputs
        weights = chances * jnp.where(is_end, 1.0, read(arrivals, following))
        state = search(weights, uniform)
        return state, state

    return lax.scan(step, jnp.asarray(after, Index), (filtered, ends, uniforms), reverse=True)[1]


def _draw_backwards_in_chunks(
    filtered: Array, arrivals: Array, ends: Array, uniforms: Array
) -> Array:
    """The same path. Each chunk is first drawn for every state that could follow it."""

    def run(chunk: tuple[Array, Array, Array], after: Array) -> Array:
        return _draw_backwards(chunk[0], arrivals, chunk[1], chunk[2], after)

    def first_states(chunk: tuple[Array, Array, Array]) -> Array:
        return jax.vmap(run, (None, 0))(chunk, jnp.arange(len(arrivals)))[:, 0]

    def across(after: Array, firsts: Array) -> tuple[Array, Array]:
        return read(firsts, after), after

    chunks = _chunks(filtered), _chunks(ends), _chunks(uniforms)
    following = lax.scan(across, Index(0), jax.vmap(first_states)(chunks), reverse=True)[1]
    return jax.vmap(run)(chunks, following).ravel()[: len(ends)]


def draw_path(uniforms: Array, chain: MarkovChain) -> tuple[Array, Array]:
    """A path in proportion to its weight, and the forward messages (Chib 1996)."""
    chain = lax.stop_gradient(chain)
    filtered = forward(chain)[0]
    arguments = filtered, chain.moves.T, _ends(chain), uniforms
    if policy.scans_in_chunks(len(uniforms)):
        path = _draw_backwards_in_chunks(*arguments)
    else:
        path = natively(_draw_backwards, *arguments)
    return path.astype(jnp.int32), filtered


def log_chances(path: Array, chain: MarkovChain, filtered: Array) -> Array:
    """Terms, one for each step, that add up to the log probability that `draw_path` gives this path."""
    weights = filtered * jnp.where(_ends(chain)[:, None], 1.0, chain.moves.T[jnp.roll(path, -1)])
    return jnp.log(jnp.take_along_axis(weights, path[:, None], 1)[:, 0] / weights.sum(1))


def restricted(
    log_fits: Array, log_moves: Array, states: Array, labels: Array, is_free: Array, is_start: Array
) -> MarkovChain:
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
    return MarkovChain.of(log_fits, log_moves[states][:, states], opens | ~is_free)[0]
