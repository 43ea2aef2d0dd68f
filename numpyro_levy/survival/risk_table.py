"""Censored lifetimes, checked and counted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, as_array, is_traced
from numpyro_levy._checks import finite_data, require


def aligned_columns(**columns: Numeric) -> dict[str, Any]:
    """Vectors of one length as arrays, once it is clear that their rows belong together."""
    given = {name: column for name, column in columns.items() if column is not None}
    indexed = [
        (name, column.index)
        for name, column in given.items()
        if hasattr(getattr(column, "index", None), "equals")
    ]
    arrays = {}
    for name, column in given.items():
        if (
            hasattr(column, "to_numpy") and column.dtype.kind in "biuf"
        ):  # pandas' missing values become NaN
            column = column.to_numpy(float, na_value=np.nan)
        column = as_array(column)
        if column.dtype.kind == "O" and not any(isinstance(x, str) for x in column.ravel()):
            column = column.astype(float)
        arrays[name] = finite_data(name, column.reshape(1) if column.ndim == 0 else column)
    shapes = {name: column.shape for name, column in arrays.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(
            f"The shapes are {shapes}: give vectors of equal length, with one entry for each subject."
        )
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"{indexed[0][0]} and {name} are Series whose indexes differ, so their rows may not "
                "belong together. Align them, or pass arrays."
            )
    return arrays


class Ties(NamedTuple):
    """The subjects who fail together, the knots at which they do, and each one's index into those."""

    rows: Any
    knots: Any
    groups: Any


class RiskTable(NamedTuple):
    """Who is at risk on each interval (knots[j - 1], knots[j]], and who fails at its end.

    With traced data the knots keep their duplicates, and the first of each holds the counts.
    """

    knots: Any
    exits: Any  # each subject's last knot at risk
    entries: Any  # and the knot before its first, which is -1 from the start
    events: Any

    @classmethod
    def of(
        cls, times: Numeric, events: Numeric = None, entry: Numeric = None, subdivisions: int = 0
    ) -> "RiskTable":
        columns = aligned_columns(times=times, events=events, entry=entry)
        xp: Any = jnp if is_traced(columns) else np
        times = xp.asarray(columns["times"], jnp.result_type(float))
        events = xp.asarray(columns.get("events", xp.ones(len(times))))
        entry = xp.asarray(columns.get("entry", xp.zeros(len(times))), times.dtype)
        require(times >= 0, "times", times, "lifetimes cannot be negative.")
        cure = (
            "code an event as 1 or True and a censored time as 0 or False. For the coding 1/2, "
            "pass events == 2."
        )
        require((events == 0) | (events == 1), "events", events, cure)
        in_order = (entry == 0) | (
            (entry > 0) & ((entry < times) | ((entry == times) & (events == 0)))
        )
        require(
            in_order, "entry", entry, "a subject must enter at 0 or later, and before its own time."
        )
        extra = times.max() * xp.linspace(0, 1, subdivisions + 1, dtype=times.dtype)
        knots = (jnp.sort if xp is jnp else np.unique)(xp.concatenate([extra, times, entry]))
        return cls(
            knots,
            xp.searchsorted(knots, times),
            xp.where(entry > 0, xp.searchsorted(knots, entry), -1),
            events == 1,
        )

    def failing(self, weights: Array) -> Array:
        """The total weight of the subjects who fail at each knot."""
        return jax.ops.segment_sum(jnp.where(self.events, weights, 0), self.exits, len(self.knots))

    def surviving(self, weights: Array) -> Array:
        """The total weight of those at risk at each knot who do not fail there."""

        def from_the_end(weights: Array) -> Array:
            size = len(self.knots)
            # An index of -1 is dropped.
            changes = jax.ops.segment_sum(weights, self.exits - self.events, size)
            return jax.lax.cumsum(
                changes - jax.ops.segment_sum(weights, self.entries, size), reverse=True
            )

        nobody = from_the_end(jnp.ones(len(self.exits), jnp.int32)) == 0
        return jnp.where(nobody, 0, jnp.maximum(from_the_end(weights), 0))

    def counts(self) -> tuple[Array, Array]:
        """The numbers of failures and of subjects at risk."""
        ones = jnp.ones(len(self.exits), jnp.int32)
        return self.failing(ones), self.failing(ones) + self.surviving(ones)

    def ties(self) -> Ties:
        """With traced data, any subject and any knot may be part of one."""
        if is_traced(self):
            return Ties(np.arange(len(self.exits)), np.arange(len(self.knots)), self.exits)
        tied = np.bincount(self.exits[self.events], minlength=len(self.knots)) > 1
        (rows,), (knots,) = np.nonzero(self.events & tied[self.exits]), np.nonzero(tied)
        return Ties(rows, knots, np.searchsorted(knots, self.exits[rows]))
