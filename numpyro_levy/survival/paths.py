"""Posterior paths of the cumulative hazard and of survival.

The continuous part is an inhomogeneous Lévy process. Its jumps are drawn by the inverse Lévy
measure method up to a fixed arrival time, the level. What arrives later is replaced, between each
two requested times, by a gamma variable with the same mean and variance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import Numeric, Shape, as_float, concretely, is_traced
from numpyro_levy._checks import parameter, sound
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.ferguson_klass import arrival_times
from numpyro_levy.special.quadrature import along_first_axis
from numpyro_levy.survival.fixed_jumps import NODES_FOR_DRAWS, JumpGrid
from numpyro_levy.survival.risk_table import RiskTable
from numpyro_levy.truncation.moments import matched_level

# A level cannot be matched to traced values. The mean and the variance do not depend on it.
TRACED_LEVEL = 100
MAX_LEVEL = 2000
BATCH_SIZE = 2**22
LOCATIONS = 32


class _Cells(NamedTuple):
    """The intervals between the knots and the requested times, on which the measure is constant."""

    ends: Array
    cumulative_mass: Array  # ∫ c dA0
    mass: Array
    rate: Array  # c + Y


@jax.jit
def _cells(process: Any, table: RiskTable, t: Numeric) -> _Cells:
    knots = as_float(table.knots)
    t = as_float(t).reshape(-1)
    beyond = jnp.linspace(jnp.minimum(knots[-1], t.max()), t.max(), 64 * process.varies)
    edges = jnp.sort(jnp.minimum(jnp.concatenate([knots, t, beyond]), t.max()))
    starts = edges[:-1]
    ends = edges[1:]
    at_risk = jnp.append(sum(table.risks()), 0)[jnp.searchsorted(knots, ends)]
    mass = process.integrate(lambda c: c, starts, ends)
    rate = process.concentration_at(ends) + at_risk
    if process.varies:  # the rate that gives the cell its exact mean
        mean = process.integrate(lambda c: c / (c + at_risk), starts, ends)
        rate = jnp.where(mass > 1e-30, mass / jnp.maximum(mean, 1e-37), rate)
    return _Cells(ends, jnp.cumsum(mass), mass, rate)


def _level(process: Any, cells: _Cells, tolerance: float) -> int:
    mass, rate = np.asarray(cells.cumulative_mass, float), np.asarray(cells.rate, float)
    typical = np.searchsorted(mass, mass[-1] * (np.arange(LOCATIONS) + 0.5) / LOCATIONS)
    if not mass[-1] > 1e-20:
        return 1
    level = matched_level(
        process.family.levy(mass[-1], rate[typical]), tolerance, True, MAX_LEVEL, located=True
    )
    message = (
        f"tolerance = {tolerance:g} needs more than {MAX_LEVEL} jumps. The paths keep their mean and "
        "variance, but not their higher moments. Raise the tolerance, or ask for earlier times."
    )
    sound(level > MAX_LEVEL, message)
    return 2 ** math.ceil(math.log2(min(level, MAX_LEVEL)))  # few sizes, so few compilations


def sample_paths(
    key: Array,
    process: Any,
    table: RiskTable,
    t: Numeric,
    shape: Shape,
    tolerance: float,
    kind: str,
    weighting: Any = None,
) -> Array:
    """Paths shaped `shape` + t. `weighting` is the failures' knots and the new subject's risk."""
    if not np.size(t) or not math.prod(shape):
        return jnp.zeros(shape + np.shape(t))
    if is_traced((process, table, t)):
        cells = _cells(process, table, t)
        level = TRACED_LEVEL
    else:
        with concretely():
            cells = _cells(process, table, t)
        level = (
            TRACED_LEVEL
            if is_traced(cells)
            else _level(process, cells, parameter("tolerance", tolerance))
        )
    return _paths(key, process, table, cells, t, level, math.prod(shape), kind, weighting).reshape(
        shape + np.shape(t)
    )


@jax.jit(static_argnums=(5, 6, 7))
def _paths(
    key: Array,
    process: Any,
    table: RiskTable,
    cells: _Cells,
    t: Numeric,
    level: int,
    count: int,
    kind: str,
    weighting: Any,
) -> Array:
    family = process.family
    t = as_float(t).reshape(-1)
    knots = as_float(table.knots)
    grid = jnp.sort(t)
    total = jnp.maximum(cells.cumulative_mass[-1], 1e-20)
    cell_bins = jnp.searchsorted(grid, cells.ends)
    knot_bins = jnp.searchsorted(grid, knots)

    rate = process.concentration_at(knots) + table.risks()[1]
    failing, risk = weighting or (None, 1.0)

    def increment(w: Array) -> Array:
        return risk * w if kind == "survival" else -jnp.expm1(-risk * w)

    if failing is None:
        draw_fixed = family.fixed_jump_sampler(table, rate, as_float(table.counts()[0]))
    else:
        jumps = JumpGrid.of(family, table, failing, rate, NODES_FOR_DRAWS)

        def draw_fixed(key: Array, paths: int) -> Array:
            drawn = (
                jnp.zeros((len(knots), paths))
                .at[failing.knots]
                .set(jumps.sample(key, rate[failing.knots], paths))
            )
            return jnp.where(table.counts()[0][:, None] > 0, drawn, 0.0)

    levy = family.levy(total, cells.rate)
    dropped = levy.log_dropped_cumulant(
        along_first_axis([1, 2], 1), levy.log_inverse_tail(float(level))
    )
    mean, variance = jax.ops.segment_sum(
        (jnp.exp(dropped) * (cells.mass / total)).T, cell_bins, len(grid)
    ).T
    mean, spread = family.hazard_moments(
        mean, jnp.maximum(variance, 1e-37) / jnp.maximum(mean, 1e-25)
    )
    unit = jnp.expm1(spread) if kind == "survival" else spread  # either way, the mean is exact

    room = int(level + 7 * level**0.5 + 15)  # more arrivals than this have probability below 1e-11
    batches = -(
        -count // max(1, BATCH_SIZE // (len(knots) + len(table.exits) + 8 * (room + len(grid))))
    )
    paths = -(-count // batches)

    def draw(key: Array) -> Array:
        fixed_key, arrival_key, place_key, rest_key = split(key, 4)
        steps = jax.ops.segment_sum(
            increment(draw_fixed(fixed_key, paths)), knot_bins, len(grid), indices_are_sorted=True
        )
        arrivals = arrival_times(arrival_key, (paths, room))
        cell = jnp.minimum(
            jnp.searchsorted(cells.cumulative_mass, total * open_uniform(place_key, (paths, room))),
            len(cells.ends) - 1,
        )
        w = family.to_w(
            family.levy(total, cells.rate[cell]).log_inverse_tail(jnp.minimum(arrivals, level))
        )
        steps = steps.at[cell_bins[cell], jnp.arange(paths)[:, None]].add(
            jnp.where(arrivals < level, increment(w), 0.0)
        )
        rest = (
            risk
            * unit
            * jnp.exp(log_gamma(rest_key, jnp.maximum(mean / spread, 1e-20), (paths, len(grid))))
        )
        return jnp.where(arrivals[:, -1:] < level, jnp.nan, jnp.cumsum(steps.T + rest, axis=1))

    sums = lax.cummax(lax.map(draw, split(key, batches)).reshape(-1, len(grid))[:count], axis=1)[
        :, jnp.searchsorted(grid, t)
    ]
    return jnp.exp(-sums) if kind == "survival" else sums
