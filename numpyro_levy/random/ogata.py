"""Point processes with any conditional intensity, by thinning."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import Numeric, PyTree, Shape, as_float, float_info, is_traced, select
from numpyro_levy._checks import Alarm, bounds, count, parameter
from numpyro_levy.random.bits import fold_in, open_uniform, split

BLOCK = 64
# A bound that rejects this many candidates for each event of the buffer counts as a fault.
MAX_CANDIDATES_PER_EVENT = 10_000

FULL = (
    "A path had more events than max_events = {}, and is NaN. Raise max_events, or shorten the "
    "window."
)
UNBOUNDED = (
    "The intensity rose above its bound, was negative or NaN, or lay so far below the bound that the "
    "sampler gave up. That path is NaN. Give a bound that holds and is reasonably tight."
)


class History(NamedTuple):
    """The events so far, with `times` padded by inf."""

    times: Array
    marks: PyTree = None


class Events(NamedTuple):
    """Sorted `times` padded by inf, with their `marks`. A faulty path's times are all NaN."""

    times: Array
    marks: PyTree
    overflow: Array
    bound_failed: Array
    alarms: tuple[Alarm, Alarm]


def window(start: Numeric, end: Numeric) -> tuple[Any, Any]:
    if end is None:
        raise ValueError("end = None: give the time at which the window ends.")
    return bounds(
        parameter("start", start, low=-math.inf),
        parameter("end", end, low=-math.inf),
        ("start", "end"),
    )


def require_resolution(start: Numeric, end: Numeric, num_events: int) -> None:
    """Refuse a window so far from 0 that the working precision cannot tell its events apart."""
    if not is_traced((start, end)):
        offset = np.abs(np.asarray(start, float))
        length = np.asarray(end, float) - np.asarray(start, float)
        step = offset * float(float_info().eps)
        if np.any((offset > 20 * length) & (step > length / max(num_events, 100) / 50)):
            raise ValueError(
                f"start = {start}: near it, {float_info().dtype} resolves only steps of about "
                f"{step.max():.2g}. Subtract the start from the window and from all times, or call "
                "numpyro.enable_x64()."
            )


def _stratified_uniform(key: Array, shape: Shape) -> Array:
    """One uniform from each of equal strata along the first axis, in a fresh order for each column."""
    order, offset = open_uniform(key, (2, *shape))
    return jnp.minimum((jnp.argsort(order, axis=0) + offset) / shape[0], 1 - float_info().eps)


def thin(
    key: Array,
    candidate: Callable[[Array, Array, PyTree], tuple[Array, PyTree]],
    bound: Callable[[Array, PyTree], tuple[Numeric, Numeric]],
    update: Callable[[PyTree, Array, PyTree], PyTree],
    state: PyTree,
    times: tuple[Numeric, Numeric, Numeric],
    max_events: int,
    shape: Shape,
    stratified: bool = False,
) -> Events:
    """Ogata's algorithm. `candidate(key, t, state)` gives the intensity at t and a mark.

    `times` holds the start of the simulation, the start of the record and the end.
    """
    first, start, end = map(as_float, times)
    paths = math.prod(shape)
    length = end - first
    mark_like = jax.eval_shape(lambda: candidate(key, first, state)[1])

    # Time is counted from the first instant, so that small steps are not lost against it.
    def attempt(walker: tuple, noise: tuple[Array, Array]) -> tuple[tuple, tuple]:
        elapsed, state, failed = walker
        (wait, test), key = noise
        height, until = bound(first + elapsed, state)
        limit = jnp.where(
            until < end, jnp.maximum(until - first, jnp.nextafter(elapsed, jnp.inf)), length
        )
        proposed = elapsed - jnp.log(wait) / height
        arrived = proposed < limit
        t = jnp.minimum(first + proposed, end)
        rate, mark = candidate(key, t, state)
        failed |= (elapsed < length) & (
            ~(as_float(height) >= 0) | (arrived & ~((rate >= 0) & (rate <= height * (1 + 1e-5))))
        )
        accepted = arrived & (test * height < rate)
        elapsed = jnp.where(failed, length, jnp.where(arrived, proposed, limit))
        return (elapsed, select(accepted, update(state, t, mark), state), failed), (
            accepted & (t >= start),
            t,
            mark,
        )

    def run_block(walker: tuple, record: PyTree, seen: Array, uniforms: Array, key: Array) -> tuple:
        walker, (kept, *found) = lax.scan(attempt, walker, (uniforms, split(key, BLOCK)))
        slots = jnp.where(kept, seen + jnp.cumsum(kept) - 1, max_events)
        record = jax.tree.map(
            lambda old, new: old.at[slots].set(new, mode="drop"), record, tuple(found)
        )
        return walker, record, seen + kept.sum(dtype=seen.dtype)

    def running(loop: tuple) -> Array:
        (elapsed, _, _), _, seen, _ = loop
        return (elapsed < length) & (seen <= max_events)

    def advance(loop: tuple) -> tuple:
        uniform_key, mark_key = split(fold_in(key, loop[3]))
        uniforms = (_stratified_uniform if stratified else open_uniform)(
            uniform_key, (paths, BLOCK, 2)
        )
        return *jax.vmap(run_block)(
            loop[0], loop[1], loop[2], uniforms, split(mark_key, paths)
        ), loop[3] + 1

    marks = jax.tree.map(lambda like: jnp.zeros((max_events, *like.shape), like.dtype), mark_like)
    one = (
        (jnp.zeros(()), state, jnp.array(False)),
        (jnp.full(max_events, jnp.inf), marks),
        jnp.int32(0),
    )
    loop = (*jax.tree.map(lambda x: jnp.broadcast_to(x, (paths, *jnp.shape(x))), one), 0)
    max_blocks = min(MAX_CANDIDATES_PER_EVENT * max_events // BLOCK, 10**9)
    loop = lax.while_loop(lambda loop: running(loop).any() & (loop[3] < max_blocks), advance, loop)
    (_, state, failed), (event_times, marks), seen, _ = loop
    overflow = seen > max_events
    failed = failed | running(loop) | jnp.isnan(length)
    if isinstance(state, History):  # the events of the burn-in use it up too
        overflow |= jnp.isfinite(state.times[:, -1])
    event_times = jnp.where((overflow | failed)[:, None], jnp.nan, event_times)
    alarms = (Alarm(overflow.any(), FULL.format(max_events)), Alarm(failed.any(), UNBOUNDED))
    shaped = jax.tree.map(
        lambda x: x.reshape(shape + x.shape[1:]), (event_times, marks, overflow, failed)
    )
    return Events._make((*shaped, alarms))


def _append(history: History, t: Array, mark: PyTree) -> History:
    slot = jnp.isfinite(history.times).sum()
    return jax.tree.map(
        lambda old, new: old.at[slot].set(new, mode="drop"), history, History(t, mark)
    )


def thinning(
    key: Array,
    intensity: Callable[[Array, Any], Array],
    bound: Numeric | Callable[[Array, Any], tuple[Numeric, Numeric]],
    *,
    start: Numeric = 0.0,
    end: Numeric,
    max_events: int,
    shape: Shape = (),
    history: Numeric = (),
    history_marks: PyTree = None,
    sample_mark: Callable[[Array, Array, Any], PyTree] | None = None,
    burn_in: Numeric = 0.0,
    stratified: bool = False,
) -> Events:
    """Draw a point process on (start, end) from its conditional intensity λ(t | past).

    Candidates arrive at the rate of a bound, and each is kept with probability λ / bound. The
    result has ``times`` of shape ``shape + (max_events,)`` padded with inf, ``marks``, and the flags
    ``overflow`` and ``bound_failed``. A flagged path is all NaN and gives a
    :class:`TruncationWarning`, also when the result is returned from `jit`. References: Lewis and
    Shedler (1979); Ogata (1981), On Lewis' simulation method for point processes.

    :param intensity: ``intensity(t, past)``, where ``past.times`` is padded with inf and
        ``past.marks`` lies beside it.
    :param bound: a number, or ``bound(t, past)`` that returns a height and the time until which it
        holds if no event comes.
    :param history: sorted times of events before the simulation, and `history_marks` theirs.
    :param sample_mark: ``sample_mark(key, t, past)`` draws an event's mark.
    :param burn_in: simulate this long before `start`, and record nothing of it. Those events count
        towards `max_events`.
    :param stratified: stratify each uniform across the paths of `shape`. Every path keeps its distribution,
        and averages over paths vary less. Stratifying within a path would change the distribution.

    >>> def intensity(t, past):
    ...     return 1 + 0.5 * jnp.sum(jnp.where(past.times <= t, jnp.exp(past.times - t), 0))
    >>> events = nl.random.thinning(jax.random.key(0), intensity,
    ...     lambda t, past: (intensity(t, past), jnp.inf), end=10.0, max_events=100)
    >>> events.times.shape, bool(events.overflow)
    ((100,), False)
    """
    start, end = window(start, end)
    size = count("max_events", max_events)
    require_resolution(start, end, size)
    local_bound = bound if callable(bound) else lambda *_: (parameter("bound", bound), jnp.inf)
    history = as_float(history).reshape(-1)
    state = History(jnp.concatenate([history, jnp.full(size + 1, jnp.inf)]))
    if sample_mark is not None:
        given = History(history, jax.tree.map(jnp.asarray, history_marks))
        like = (
            given.marks
            if history_marks is not None
            else jax.eval_shape(jax.vmap(sample_mark, (0, None, None)), key[None], start, state)
        )
        marks = jax.tree.map(lambda x: jnp.zeros((len(state.times), *x.shape[1:]), x.dtype), like)
        if history_marks is not None:
            marks = jax.tree.map(
                lambda empty, old: empty.at[: len(history)].set(old), marks, given.marks
            )
        state = state._replace(marks=marks)

    def candidate(key: Array, t: Array, past: History) -> tuple[Array, PyTree]:
        return intensity(t, past), None if sample_mark is None else sample_mark(key, t, past)

    times = (start - parameter("burn_in", burn_in, closed=True), start, end)
    # Returning from jit is what sounds the alarms.
    return jax.jit(
        lambda key: thin(
            key, candidate, local_bound, _append, state, times, size, tuple(shape), stratified
        )
    )(key)
