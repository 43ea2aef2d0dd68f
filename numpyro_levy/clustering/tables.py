"""The tables of the Chinese restaurant franchise: how many jumps of a group lie on each atom.

Given U, the n observations of a group on an atom fall into t tables with weight w^t S(n, t). Here w
is the group's weight of a new cluster times the atom's share, and S is a generalised Stirling
number (Camerlenghi, Lijoi, Orbanz and Prünster 2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, as_float
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log_rising
from numpyro_levy.special.quadrature import LOG_ZERO, along_first_axis


class Tables(NamedTuple):
    """A draw of the tables. Each is passed up to the parent with its cell's probability `passing`."""

    seated: Array
    passed_up: Array
    # Whether the Stirling table was too small.
    overflow: Array


class DirichletSeating(NamedTuple):
    """At discount 0 everything has a closed form, at a cost linear in the observations."""

    num_units: int

    def log_total(self, counts: Array, log_weights: Array) -> Array:
        """log Σ_t w^t S(n, t)."""
        rising = log_rising(jnp.exp(log_weights) + 1, jnp.maximum(counts - 1, 0))
        return jnp.where(counts > 0, log_weights + rising, 0.0)

    def log_stirling(self, counts: Array, tables: Array) -> Array:
        return jnp.zeros(())  # It depends on no parameter.

    def draw(self, key: Array, counts: Array, log_weights: Array, passing: Array | None) -> Tables:
        """The i-th observation of a cell opens a table with probability w / (w + i) (Antoniak 1974)."""
        flat = counts.reshape(-1).astype(jnp.int32)
        starts = jnp.cumsum(flat) - flat
        index = jnp.arange(self.num_units)
        cells = jnp.cumsum(jnp.zeros(self.num_units, jnp.int32).at[starts].add(1, mode="drop")) - 1
        ranks = index - starts[cells]
        weights = jnp.exp(log_weights).reshape(-1)[cells]
        uniforms = open_uniform(key, index.shape)

        def count(share: Numeric) -> Array:
            opens = jnp.where(ranks == 0, 1.0, weights / (weights + ranks)) * share > uniforms
            opens = (opens & (index < flat.sum())).astype(jnp.int32)
            tables = jax.ops.segment_sum(opens, cells, len(flat), indices_are_sorted=True)
            return as_float(tables).reshape(counts.shape)

        tables = count(1.0)
        passed = tables if passing is None else count(passing.reshape(-1)[cells])
        return Tables(tables, passed, jnp.array(False))


class StirlingSeating(NamedTuple):
    """For any discount, from a table of log(S(n, t) / Γ(n)) with n and t from 1 up."""

    table: Array

    @classmethod
    def of(cls, discount: Numeric, most_units: int, most_tables: int) -> "StirlingSeating":
        tables = jnp.arange(1.0, most_tables + 1)

        def seat(row: Array, n: Array) -> tuple[Array, Array]:
            joins = row + jnp.log1p(-jnp.minimum(tables, n) * discount / n)
            return jnp.logaddexp(joins, jnp.append(LOG_ZERO, row[:-1]) - jnp.log(n)), row

        first = jnp.where(tables == 1, 0.0, LOG_ZERO)
        return cls(lax.scan(seat, first, jnp.arange(1.0, most_units + 1))[1])

    def _log_terms(self, counts: Array, log_weights: Array) -> Array:
        rows = jnp.moveaxis(self.table[jnp.maximum(counts - 1, 0).astype(jnp.int32)], -1, 0)
        tables = along_first_axis(jnp.arange(1, len(rows) + 1), counts.ndim)
        return rows + tables * jnp.maximum(log_weights, -1e4)

    def log_total(self, counts: Array, log_weights: Array) -> Array:
        total = jax.nn.logsumexp(self._log_terms(counts, log_weights), axis=0)
        return jnp.where(counts > 0, total + gammaln(jnp.maximum(counts, 1)), 0.0)

    def log_stirling(self, counts: Array, tables: Array) -> Array:
        index = tuple(jnp.maximum(x - 1, 0).astype(jnp.int32) for x in (counts, tables))
        return self.table[index].sum()

    def draw(self, key: Array, counts: Array, log_weights: Array, passing: Array | None) -> Tables:
        most_units, most_tables = self.table.shape
        drawn = 1.0 + choose_rows(key, self._log_terms(counts, log_weights))
        passed = tables = jnp.where(counts > 0, drawn, 0)
        if passing is not None:
            exists = along_first_axis(jnp.arange(most_tables), counts.ndim) < tables
            passed = as_float(exists & (open_uniform(key, exists.shape, 1) < passing)).sum(0)
        is_short = (counts > most_units) | ((tables == most_tables) & (counts > tables))
        return Tables(tables, passed, is_short.any())
