"""The root of a decreasing function, element by element, differentiated implicitly."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Shape, float_info

MAX_STEPS = 100


def decreasing_root(
    function: Callable[[Array], Array],
    guess: Array,
    slope: Callable[[Array, Array], Array] | None = None,
    last_step: float | None = None,
) -> Array:
    """Solve function(x) = 0 on the real line by Newton steps kept inside a bracket.

    `function` acts element by element on arrays shaped like `guess`. `slope(x, value)` is its
    derivative, where that is cheaper than forward differentiation. NaN ends the search at once,
    and so does a step below `last_step`.
    """
    eps = float(float_info().eps)
    # Convergence is quadratic, so a step this small leaves an error near eps.
    last_step = last_step or 0.3 * eps**0.5

    def solve(function: Callable[[Array], Array], guess: Array) -> Array:
        def step(state: tuple) -> tuple:
            x, low, high, done, steps = state
            if slope is None:
                value, derivative = jax.jvp(function, (x,), (jnp.ones_like(x),))
            else:
                value = function(x)
                derivative = slope(x, value)
            low = jnp.where(value > 0, x, low)
            high = jnp.where(value < 0, x, high)
            # A flat stretch would throw Newton far away, so a step at most doubles |x|.
            reach = 1 + jnp.abs(x)
            newton = jnp.abs(value / derivative)
            move = jnp.sign(value) * jnp.where(newton < reach, newton, reach)
            close = ~(jnp.abs(move) > last_step + 32 * eps * jnp.abs(x))
            inside = close | ((x + move > low) & (x + move < high))
            moved = jnp.where(inside, x + move, (low + high) / 2)
            return jnp.where(done, x, moved), low, high, done | close, steps + 1

        infinite = jnp.full_like(guess, jnp.inf)
        start = (guess, -infinite, infinite, jnp.zeros_like(guess, bool), 0)
        return lax.while_loop(lambda s: ~s[3].all() & (s[4] < MAX_STEPS), step, start)[0]

    return lax.custom_root(
        function,
        lax.stop_gradient(guess),
        solve,
        lambda linear, residual: residual / linear(jnp.ones_like(residual)),
    )


def first_true(holds: Callable[[Array], Array], shape: Shape) -> Array:
    """The smallest float at which a condition that is false and then true holds, or inf.

    The bisection lands exactly on a step, at any magnitude.
    """
    info = float_info()
    top = info.maxexp - info.minexp + 1

    def to_float(rank: Array) -> Array:
        return jnp.sign(rank) * jnp.exp2(jnp.abs(rank) + info.minexp)

    def halve(view: Callable[[Array], Array], _: Array, bracket: tuple) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        true = holds(view(middle))
        return jnp.where(true, low, middle), jnp.where(true, middle, high)

    # The exponent is bisected first, and the digits that it cannot resolve after it.
    end = jnp.full(shape, float(top))
    low, high = lax.fori_loop(0, info.nmant, partial(halve, to_float), (-end, end))
    return lax.fori_loop(
        0, info.nexp + 3, partial(halve, lambda x: x), (to_float(low), to_float(high))
    )[1]


def first_true_count(holds: Callable[[Array], Array], shape: Shape) -> Array:
    """The same among 0, 1, 2, …, by doubling and then halving. A small count takes few steps."""

    def middle(low: Array, high: Array) -> Array:
        return jnp.where(
            high == jnp.inf, jnp.where(low < 1, low + 1, 4 * low), jnp.floor((low + high) / 2)
        )

    def is_open(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        following = middle(low, high)
        return jnp.any((low < following) & (following < high) & (low < 1e15))

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        tried = jnp.maximum(middle(*bracket), 0.0)
        true = holds(tried)
        return jnp.where(true, bracket[0], tried), jnp.where(true, tried, bracket[1])

    return lax.while_loop(is_open, narrow, (jnp.full(shape, -1.0), jnp.full(shape, jnp.inf)))[1]
