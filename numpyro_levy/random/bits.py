"""JAX's Threefry generator, in a form that compiles quickly.

Unrolled, a draw is one operation, and a loop can take a fresh stream at each pass without a new key.
Threefry gives independent streams for any keys that differ (Salmon and others 2011). So new keys come
from a short hash. JAX runs the whole generator for each, which adds half to a sweep's instructions.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import Numeric, Shape, float_info

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# Odd and unlike, so that the two words of a key go their own ways even if they are equal.
WORD_STEPS = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)
# Up to this many draws are made as one vector and stored. XLA would otherwise repeat the generator
# in every operation that reads them, along whatever short axis that has. More would not fit the cache.
MAX_FLAT = 2**16


@jax.jit
def _threefry(words: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon and others 2011)."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    x, y = jnp.broadcast_arrays(high + schedule[0], low + schedule[1])
    for block in range(5):
        for bits in ROTATIONS[4 * (block % 2) :][:4]:
            x = lax.add(x, y)
            turned = (
                lax.shift_left(y, np.uint32(bits)),
                lax.shift_right_logical(y, np.uint32(32 - bits)),
            )
            y = lax.bitwise_xor(x, lax.bitwise_or(*turned))
        x = lax.add(x, schedule[(block + 1) % 3])
        y = lax.add(y, lax.add(schedule[(block + 2) % 3], np.uint32(block + 1)))
    return x, y


def _words(key: Array) -> Array:
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


@jax.jit
def fold_in(key: Array, numbers: Numeric) -> Array:
    """A new key for each number, in its shape. Each word goes through the finaliser of MurmurHash3."""
    words = _words(key) + (jnp.asarray(numbers).astype(jnp.uint32)[..., None] + 1) * WORD_STEPS
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return jax.random.wrap_key_data(words ^ (words >> 16), impl="threefry2x32")


def split(key: Array, shape: int | Shape = 2) -> Array:
    """New keys in this shape, as from `jax.random.split`."""
    return fold_in(key, np.arange(np.prod(shape), dtype=np.uint32).reshape(shape))


def open_uniform(key: Array, shape: Shape, stream: Numeric = 0) -> Array:
    """Uniform draws that are neither 0 nor 1. Different streams of one key are independent."""
    size = math.prod(shape)
    if size >= 2**32:
        raise ValueError(f"shape = {shape} asks for {size} draws at once: draw fewer than 2^32.")
    is_small = size <= MAX_FLAT
    counters = lax.iota(jnp.uint32, size).reshape((size,) if is_small and shape else shape)
    # Stream 0 of the counters is what JAX's own functions use.
    x, y = _threefry(_words(key), jnp.asarray(stream).astype(jnp.uint32) + 1, counters)
    info = float_info()
    if info.bits == 32:
        whole = (x >> 9).astype(jnp.int32).astype(float)
    else:
        whole = (x >> 6).astype(jnp.int32) * 2.0**26 + (y >> 6).astype(jnp.int32)
    if not is_small:
        return (whole + 0.5) * float(info.eps)
    # XLA stores a quotient and never repeats it, so long as it cannot see that the divisor is constant.
    one = ((x | 1) & 1).astype(jnp.int32)
    return ((whole + 0.5) / (one * float(1 / info.eps))).reshape(shape)


def to_normal(uniform: Array) -> Array:
    # A quotient again, or XLA would repeat the long polynomial for each use of the draw.
    return lax.erf_inv(2 * uniform - 1) / jnp.where(uniform < 2, 0.5**0.5, 1.0)


def standard_normal(key: Array, shape: Shape) -> Array:
    return to_normal(open_uniform(key, (math.prod(shape),))).reshape(shape)


def key_from_digits(values: Array) -> Array:
    """A deterministic site has no key, so the last digits of a draw seed what it has to draw."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(values).astype(jnp.float32), jnp.uint32)
    return jax.random.key(bits.sum(dtype=jnp.uint32), impl="threefry2x32")
