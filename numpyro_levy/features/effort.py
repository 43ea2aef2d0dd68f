"""The Indian buffet when rows differ in effort.

A row of effort e shows a feature of probability v with probability 1 - (1 - v)^e, so it counts like e
plain rows. The integrals over v have no closed form, and share one grid on the logit scale.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import HIGHEST, Numeric, as_float
from numpyro_levy.measures import StableBetaProcess
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.elementary import log_beta, log_hit_probability

# The nodes are STRETCH · sinh(t + t⁷ / DELAY) for |t| up to REACH. That covers tails as slow as
# e^(-0.01 |x|), and spends few nodes on them.
STRETCH, DELAY, REACH = 4.0, 1500.0, 3.4
# A column of n rows has a peak about 2 / √n wide. This step in t, over √n, resolves it.
STEP = 0.6
LARGEST_STEP = 0.05
# Many rows are interpolated among this many efforts. Where the largest is 10,000 times the least, each
# row's log probability errs by under 1e-4.
NUM_ANCHORS = 32


def _anchored(effort: Array) -> tuple[Array, Array]:
    """Chebyshev points among the log efforts, and rows by points: the weights that interpolate each row."""
    logs = jnp.log(effort)
    low, high = jax.lax.stop_gradient((logs.min() - 0.1, logs.max() + 0.1))
    angles = np.pi * (np.arange(NUM_ANCHORS) + 0.5) / NUM_ANCHORS
    degrees = np.arange(NUM_ANCHORS)
    to_coefficients = (
        np.where(degrees, 2, 1)[:, None] * np.cos(np.outer(degrees, angles)) / NUM_ANCHORS
    )
    place = (2 * logs - low - high) / (high - low)
    _, polynomials = jax.lax.scan(
        lambda pair, _: ((pair[1], 2 * place * pair[1] - pair[0]), pair[0]),
        (jnp.ones_like(place), place),
        length=NUM_ANCHORS,
    )
    weights = jnp.matmul(polynomials.T, to_coefficients, precision=HIGHEST)
    return jnp.exp((low + high + (high - low) * np.cos(angles)) / 2), weights


class EffortGrid(NamedTuple):
    # log(-log(1 - v)) at each node, and the measure's log mass there.
    log_rates: Array
    log_masses: Array

    @classmethod
    def of(cls, levy: StableBetaProcess, effort: Array) -> "EffortGrid":
        step = min(LARGEST_STEP, STEP / math.sqrt(len(effort)))
        t = np.arange(-REACH, REACH, step)
        bent = t + t**7 / DELAY
        widths = step * (1 + 7 * t**6 / DELAY)
        logits = STRETCH * as_float(np.sinh(bent)) - jax.lax.stop_gradient(jnp.log(effort.mean()))
        s = levy.discount
        power = levy.concentration + levy.discount
        log_density = power * jax.nn.log_sigmoid(-logits) - s * jax.nn.log_sigmoid(logits)
        log_density += jnp.log(levy.mass) - log_beta(1 - s, power)
        log_rates = jnp.where(
            logits < -15, logits, jnp.log(jax.nn.softplus(jnp.maximum(logits, -15)))
        )
        return cls(log_rates, log_density + np.log(STRETCH * np.cosh(bent) * widths))

    def log_shown(self, effort: Numeric) -> Array:
        """The log probability of showing a feature, with the nodes on a new last axis."""
        return log_hit_probability(jnp.log(as_float(effort))[..., None] + self.log_rates)

    def expected_features(self, effort: Numeric) -> Array:
        return jnp.exp(self.log_masses + self.log_shown(effort)).sum(-1)

    def new_features(self, spent: Numeric, more: Numeric) -> Array:
        """The mean number that further effort shows, after this much has shown its own."""
        unseen = self.log_masses - spent * jnp.exp(self.log_rates)
        return jnp.exp(unseen + self.log_shown(more)).sum(-1)

    def log_column_rates(self, effort: Array, columns: Array) -> Array:
        """For rows by columns on the last two axes, the log mean number of features like each column."""
        if len(effort) <= 2 * NUM_ANCHORS:
            shown = jnp.matmul(columns.mT, self.log_shown(effort), precision=HIGHEST)
        else:
            anchors, weights = _anchored(effort)
            counts = jnp.matmul(columns.mT, weights, precision=HIGHEST)
            shown = jnp.matmul(counts, self.log_shown(anchors), precision=HIGHEST)
        missed = jnp.matmul(effort, 1 - columns, precision=HIGHEST)[..., None] * jnp.exp(
            self.log_rates
        )
        return jax.nn.logsumexp(self.log_masses + shown - missed, axis=-1)

    def draw_columns(self, key: Array, effort: Array, shape: tuple[int, ...]) -> Array:
        """Non-empty columns along a new first axis. On the grid, their distribution is that of
        `log_column_rates`.
        """
        node_key, first_key, entry_key = split(key, 3)
        ends = jnp.cumsum(effort)
        chances = jnp.exp(self.log_masses + self.log_shown(ends[-1]))
        rates = jnp.exp(self.log_rates)[jax.random.choice(node_key, len(chances), shape, p=chances)]
        rates = jnp.maximum(rates, 1e-30)
        # The effort at which the feature is first seen is a truncated exponential.
        found_at = -jnp.log1p(open_uniform(first_key, shape) * jnp.expm1(-rates * ends[-1])) / rates
        first = jnp.minimum(jnp.searchsorted(ends, found_at), len(effort) - 1)
        rows = jnp.arange(len(effort)).reshape(-1, *(1,) * len(shape))
        later = open_uniform(entry_key, (len(effort), *shape)) < -jnp.expm1(-effort[rows] * rates)
        return as_float((rows == first) | ((rows > first) & later))
