"""Censored lifetimes, checked and counted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from numpyro_levy._arrays import Numeric, array_module, as_array, as_float, is_traced
from numpyro_levy._checks import finite_data, require


def aligned_columns(**columns: Numeric) -> dict[str, Any]:
    """Vectors of one length as arrays, once it is clear that their rows belong together."""
    given = {
        name: column.iloc[:, 0] if hasattr(column, "columns") and column.shape[1] == 1 else column
        for name, column in columns.items()
        if column is not None
    }
    indexed = [
        (name, column.index)
        for name, column in given.items()
        if hasattr(getattr(column, "index", None), "equals")
    ]
    arrays = {}
    for name, column in given.items():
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


def stratum_codes(strata: Numeric) -> np.ndarray:
    """Labels of any type as numbers from 0."""
    if is_traced(strata):
        raise ValueError(
            "strata is traced, but each stratum's size is an array's size. Let the model close over "
            "it, or pass it as a NumPy array outside jit."
        )
    codes = pd.factorize(np.asarray(strata).reshape(len(strata), -1)[:, 0])[0]
    require(codes >= 0, "strata", np.ravel(strata), "give every subject a stratum.")
    return codes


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
    # Each subject's log relative risk, or None if all are alike.
    log_risk: Any = None
    # Traced data can raise no error, so this says whether they are good. None for other data.
    is_valid: Any = None

    @classmethod
    def of(
        cls, times: Numeric, events: Numeric = None, entry: Numeric = None, subdivisions: int = 0
    ) -> "RiskTable":
        columns = aligned_columns(times=times, events=events, entry=entry)
        xp = array_module(columns)
        times = xp.asarray(columns["times"], jnp.result_type(float))
        events = xp.asarray(columns.get("events", xp.ones(len(times))))
        entry = xp.asarray(columns.get("entry", xp.zeros(len(times))), times.dtype)
        require(times >= 0, "times", times, "lifetimes cannot be negative.")
        cure = (
            "code an event as 1 or True and a censored time as 0 or False. For the coding 1/2, "
            "pass events == 2."
        )
        is_coded = (events == 0) | (events == 1)
        require(is_coded, "events", events, cure)
        in_order = (entry == 0) | (
            (entry > 0) & ((entry < times) | ((entry == times) & (events == 0)))
        )
        require(
            in_order, "entry", entry, "a subject must enter at 0 or later, and before its own time."
        )
        is_valid = (times >= 0) & (times < np.inf) & is_coded & in_order
        extra = times.max() * xp.linspace(0, 1, subdivisions + 1, dtype=times.dtype)
        knots = (jnp.sort if xp is jnp else np.unique)(xp.concatenate([extra, times, entry]))
        return cls(
            knots,
            xp.searchsorted(knots, times),
            xp.where(entry > 0, xp.searchsorted(knots, entry), -1),
            events == 1,
            is_valid=is_valid.all() if xp is jnp else None,
        )

    def vouch_for(self, result: Array) -> Array:
        """The result, or NaN if it came from bad data."""
        return result if self.is_valid is None else jnp.where(self.is_valid, result, jnp.nan)

    @property
    def log_risks(self) -> Array:
        return jnp.zeros(len(self.exits)) if self.log_risk is None else as_float(self.log_risk)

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

    def risks(self) -> tuple[Array, Array]:
        """The total risk of those who fail at each knot, and of those at risk there who do not."""
        if self.log_risk is None:
            failures, at_risk = self.counts()
            return as_float(failures), as_float(at_risk - failures)
        return self.failing(jnp.exp(self.log_risks)), self.surviving(jnp.exp(self.log_risks))

    def ties(self, least: int = 2) -> Ties:
        """The knots with at least this many failures. With traced data, any knot may be one."""
        if is_traced((self.exits, self.events)):
            return Ties(np.arange(len(self.exits)), np.arange(len(self.knots)), self.exits)
        tied = np.bincount(self.exits[self.events], minlength=len(self.knots)) >= least
        (rows,) = np.nonzero(self.events & tied[self.exits])
        (knots,) = np.nonzero(tied)
        return Ties(rows, knots, np.searchsorted(knots, self.exits[rows]))
