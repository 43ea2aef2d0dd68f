"""Errors that name the argument, the value and the cure. Traced values only leave a flag."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from numpyro_levy._arrays import Numeric, as_array, as_column, has_tracer, is_traced
from numpyro_levy._messages import named, warn


class TruncationWarning(UserWarning):
    """A truncation level was too low, or a buffer of fixed size ran out of capacity."""


def first_offender(name: str, values: Numeric, bad: Numeric) -> str:
    """For example ``y[3] = nan``."""
    values, bad = np.broadcast_arrays(np.asarray(values), np.asarray(bad))
    index = np.unravel_index(np.argmax(bad), bad.shape)
    where = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{named(name)}{where} = {values[index]!s}"


_FLAGS: ContextVar[tuple[Any, list[Any]] | None] = ContextVar("flags", default=None)


@contextmanager
def traced_requirements() -> Iterator[list[Any]]:
    """Collect whether each requirement holds that is traced, and so cannot raise an error."""
    flags: list[Any] = []
    token = _FLAGS.set((jax.extend.core.get_opaque_trace_state(), flags))
    try:
        yield flags
    finally:
        _FLAGS.reset(token)


def _note(holds: Callable[[], Numeric]) -> None:
    # A value from inside a loop or a vmap cannot be taken out of it.
    if (found := _FLAGS.get()) and found[0] == jax.extend.core.get_opaque_trace_state():
        found[1].append(jnp.all(holds()))


def require(holds: Numeric, name: str, values: Numeric, cure: str) -> None:
    """Raise unless `holds` is true everywhere."""
    if is_traced((holds, values)):
        _note(lambda: holds)
    elif not np.all(holds):
        raise ValueError(f"{first_offender(name, values, np.logical_not(holds))}: {cure}")


def parameter(
    name: str, value: Numeric, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> Any:
    """A floating parameter in (low, high), or in [low, high) if `closed`."""
    if is_traced(value):
        traced = as_array(value) * 1.0
        _note(lambda: ((traced >= low) if closed else (traced > low)) & (traced < high))
        return traced
    try:
        values = np.asarray(as_array(value), float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {value!r}: give a number or an array of numbers.") from None
    inside = ((values >= low) if closed else (values > low)) & (values < high)
    interval = f"{'[' if closed else '('}{low:g}, {high:g})"
    require(inside, name, values, f"choose a {name} in {interval}.")
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value  # it may be a latent site's value, and must not pass for a constant
    return values if values.ndim else float(values)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number that sets an array's size."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(
            f"{named(name)} = {value!r}: it sets an array's size, so give a Python integer of at least "
            f"{minimum}."
        )
    return int(value)


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    if value not in options:
        raise ValueError(
            f"{named(name)} = {value!r}: choose one of {', '.join(map(repr, options))}."
        )
    return value


def finite_data(name: str, values: Numeric, *, may_be_empty: bool = False) -> Any:
    """Observations that are numeric and finite."""
    values = as_array(values)
    if values.size == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty (shape {values.shape}): give at least one observation.")
    if not is_traced(values):
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} has type {values.dtype}: convert it to numbers.")
        cure = "the data must be finite. Remove or correct NaN and infinite values."
        require(np.isfinite(np.asarray(values)), name, values, cure)
    return values


def indices(name: str, values: Numeric, size: int) -> Any:
    """Whole numbers from 0 to size - 1. JAX would move any other into that range without a word."""
    values = as_column(values)
    cure = (
        f"give whole numbers from 0 to {size - 1}. To number labels in that way, use "
        "numpy.unique(labels, return_inverse=True)[1]."
    )
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name} has type {values.dtype}: {cure}")
    if is_traced(values):  # A bad index becomes `size`, which its reader turns into NaN.
        is_valid = (values >= 0) & (values < size) & (values % 1 == 0)
        return jnp.where(is_valid, values, size).astype(jnp.int32)
    values = np.asarray(values)
    require((values >= 0) & (values < size) & (values == np.floor(values)), name, values, cure)
    return values.astype(np.int32)


@jax.tree_util.register_pytree_node_class
class Alarm:
    """A flag computed under `jit` that warns when it comes back to Python raised.

    JAX rebuilds a compiled function's result from its leaves, so the check runs there. The
    compiled program needs no host callback.
    """

    def __init__(self, raised: Any, message: str) -> None:
        self.raised = raised
        self.message = message

    def tree_flatten(self) -> tuple[tuple[Any], str]:
        return (self.raised,), self.message

    @classmethod
    def tree_unflatten(cls, message: str, leaves: tuple[Any]) -> "Alarm":
        (raised,) = leaves
        if isinstance(raised, jax.Array) and not has_tracer(raised):
            is_local = raised.is_fully_addressable
            parts = [raised] if is_local else [shard.data for shard in raised.addressable_shards]
            if any(np.asarray(part).any() for part in parts):
                warn(message, TruncationWarning)
        return cls(raised, message)


def covariance(name: str, matrix: Numeric, loc: Numeric) -> Any:
    """A symmetric positive definite matrix that fits the vector `loc`."""
    matrix = parameter(name, matrix, low=-math.inf)
    shape = np.shape(matrix)
    size = np.shape(loc)[-1:]
    if not size or shape[-2:] != size * 2:
        raise ValueError(
            f"{name} has shape {shape} and loc has shape {np.shape(loc)}: give a d by d matrix "
            "and a vector of length d."
        )
    if not is_traced(matrix):
        scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))) + 1e-300
        scaled = matrix / scale[..., None] / scale[..., None, :]
        symmetric = np.abs(scaled - np.swapaxes(scaled, -1, -2)) < 1e-4
        require(symmetric, name, matrix, "make the matrix symmetric.")
        smallest = np.linalg.eigvalsh(scaled)[..., 0]
        cure = "make the matrix positive definite."
        require(smallest > 0, f"the smallest scaled eigenvalue of {name}", smallest, cure)
    return matrix


def bounds(
    low: Numeric, high: Numeric, names: tuple[str, str] = ("low", "high")
) -> tuple[Any, Any]:
    """The ends of an interval or a box, which may be infinite."""
    low, high = (as_array(end) * 1.0 for end in (low, high))
    if not is_traced((low, high)):
        cure = f"it must lie below {names[1]} = {high}. Correct or swap the two."
        require(np.asarray(low) < np.asarray(high), names[0], low, cure)
    return low, high


def sound(raised: Any, message: str) -> None:
    """Warn now if the flag is known. Under `jit` it is not, and the result must show the fault."""
    if not is_traced(raised) and np.any(raised):
        warn(message, TruncationWarning)
