"""The jump of -log S at each failure time, when the subjects differ in risk.

With b the concentration plus the survivors' risk, its density is e^(-bw) ∏ (1 - e^(-r_i w)) over
those who fail, times the family's own factor. Z(b), the integral of that, gives every mean: a
subject of risk r outlives the jump with probability Z(b + r) / Z(b).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import as_float
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log_hit_probability
from numpyro_levy.special.quadrature import along_first_axis
from numpyro_levy.survival.risk_table import RiskTable, Ties

# Nodes lie at sinh(t) widths from the mode of log w, for t within this range.
REACH = 3.7
# The trapezoid rule converges fast for integrals. Inverting a distribution function needs more.
NODES_FOR_MEANS, NODES_FOR_DRAWS = 64, 512


def log_hits(table: RiskTable, ties: Ties, log_risk: Array, log_w: Array) -> Array:
    """Σ log(1 - e^(-r_i w)) over those who fail at each of the ties' knots, along the last axis."""
    rows, knots, groups = ties
    each = jnp.where(
        table.events[rows], log_hit_probability(log_risk[rows] + log_w[..., groups]), 0.0
    )
    return jnp.where(table.counts()[0][knots] == 0, log_w, 0.0).at[..., groups].add(each)


class JumpGrid(NamedTuple):
    """Nodes by knots, with the log weight of all factors but e^(-bw)."""

    log_w: Array
    log_weights: Array

    @classmethod
    def of(
        cls, family: Any, table: RiskTable, ties: Ties, rate: Array, size: int = NODES_FOR_MEANS
    ) -> "JumpGrid":
        failures = jnp.maximum(table.counts()[0][ties.knots], 1)

        def hits(log_w: Array) -> Array:
            return log_hits(table, ties, table.log_risks, log_w)

        mode = family.fixed_jump_peak(rate[ties.knots], failures, hits)[1]
        steps = along_first_axis(np.linspace(-REACH, REACH, size), 1)
        log_w = mode + jnp.sinh(steps) / jnp.sqrt(failures)
        log_widths = jnp.log(jnp.cosh(steps) * 2 * REACH / (size - 1) / jnp.sqrt(failures))
        return cls(log_w, hits(log_w) + family.log_excess(log_w) + log_widths)

    def log_total(self, rate: Array, knots: Any = slice(None), log_factor: Any = 0.0) -> Array:
        """log Z(rate) at some of the grid's knots."""
        logs = self.log_weights[:, knots] - rate * jnp.exp(self.log_w[:, knots])
        return jax.nn.logsumexp(logs + log_factor, axis=0)

    def log_outliving(self, rate: Array, risk: Array) -> Array:
        """log(Z(rate + risk) / Z(rate)), from the probability of the opposite, which keeps its digits."""
        log_hit = log_hit_probability(jnp.log(risk) + self.log_w)
        failing = jnp.exp(self.log_total(rate, log_factor=log_hit) - self.log_total(rate))
        by_ratio = self.log_total(rate + risk) - self.log_total(rate)
        return jnp.where(failing < 0.5, jnp.log1p(-jnp.minimum(failing, 0.5)), by_ratio)

    def sample(self, key: Array, rate: Array, paths: int) -> Array:
        """w for knots by paths, by inverting the distribution function between the nodes."""
        masses = jax.nn.softmax(self.log_weights - rate * jnp.exp(self.log_w), axis=0)
        levels = jnp.cumsum(masses, axis=0) - masses / 2
        uniforms = open_uniform(key, (len(rate), paths))
        return jnp.exp(jax.vmap(jnp.interp, (0, 1, 1))(uniforms, levels, as_float(self.log_w)))
