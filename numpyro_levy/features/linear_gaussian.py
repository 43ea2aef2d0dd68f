"""Updates for Y = Z A + noise, with an Indian buffet Z and normal weights A.

Z has a fixed number of columns, and the empty ones come last. Every update is linear in the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.random import split

from numpyro_levy._arrays import HIGHEST
from numpyro_levy.features.indian_buffet import (
    draw_columns,
    log_column_rate,
    new_feature_rates,
)
from numpyro_levy.measures import StableBetaProcess
from numpyro_levy.random.basic import choose_rows, log_beta_pair
from numpyro_levy.random.bits import open_uniform, standard_normal
from numpyro_levy.special.matrices import cholesky, invert_lower

# The rounds that fit a new column to the residuals. It has settled after a few.
LAUNCH_STEPS = 5


def dot(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision=HIGHEST)


class Problem(NamedTuple):
    """The complete data and the current hyperparameters."""

    levy: StableBetaProcess
    y: Array
    noise: Array
    weight_scale: Array

    def factor(self, z: Array) -> Array:
        ridge = (self.noise / self.weight_scale) ** 2
        gram = dot(z.T, z)
        # Equal columns make the matrix singular to rounding if the noise is tiny.
        return cholesky(
            gram + jnp.diag(jnp.maximum(ridge, 4 * jnp.finfo(z.dtype).eps * jnp.diag(gram)))
        )

    def mean_weights(self, z: Array, factor: Array) -> Array:
        whitener = invert_lower(factor)
        return dot(whitener.T, dot(whitener, dot(z.T, self.y)))

    def log_score(self, z: Array) -> Array:
        """log p(Y | Z) with the weights integrated out, plus the columns' prior rates."""
        factor, sizes = self.factor(z), z.sum(0)
        weights = self.mean_weights(z, factor)
        # From the residuals, not as a difference of large sums of squares.
        misfit = (
            jnp.sum((self.y - dot(z, weights)) ** 2) / self.noise**2
            + jnp.sum(weights**2) / self.weight_scale**2
        )
        rates = jnp.where(sizes > 0, log_column_rate(self.levy, jnp.maximum(sizes, 1), len(z)), 0.0)
        return rates.sum() - misfit / 2 - self.y.shape[1] * jnp.log(jnp.diag(factor)).sum()


def draw_weights(key: Array, problem: Problem, z: Array) -> Array:
    """A given Z. The weights of an empty column come from their prior."""
    factor = problem.factor(z)
    noise = standard_normal(key, (z.shape[1], problem.y.shape[1]))
    return problem.mean_weights(z, factor) + problem.noise * dot(invert_lower(factor).T, noise)


def _pair(key: Array, active: Array) -> tuple[Array, Array]:
    """Two different columns, uniform among the first `active` if there are two."""
    first, step = (open_uniform(key, (2,)) * jnp.stack([active, active - 1])).astype(jnp.int32)
    return first, (first + step + 1) % jnp.maximum(active, 1)


def count_features(z: Array) -> Array:
    return jnp.sum(z.any(-2), axis=-1, dtype=jnp.int32)


def update_entries(key: Array, problem: Problem, z: Array, weights: Array) -> Array:
    """Redraw each column together with a random other, in all rows at once, given the weights.

    Given the features' probabilities the rows are independent. A proposal that empties a column is
    refused, which leaves births and deaths to their own move.
    """
    levy, active, rows = problem.levy, count_features(z), len(z)
    chance_key, partner_key, entry_key = split(key, 3)
    sizes = jnp.maximum(z.sum(0), 1)
    log_on, log_off = log_beta_pair(
        chance_key,
        sizes - levy.discount,
        rows - sizes + levy.concentration + levy.discount,
        sizes.shape,
    )
    overlap = dot(weights, weights.T) / problem.noise**2
    pull = (
        dot(weights, problem.y.T) / problem.noise**2
        + (log_on - log_off - jnp.diag(overlap) / 2)[:, None]
    )
    steps, keys = (
        (open_uniform(partner_key, sizes.shape) * (active - 1)).astype(jnp.int32),
        split(entry_key, len(sizes)),
    )

    def update(j: Array, columns: Array) -> Array:
        k = (j + steps[j] + 1) % active
        pair = jnp.stack([j, k])
        alone = pull[pair] - dot(overlap[pair].at[:, pair].set(0.0), columns)
        logits = jnp.stack([jnp.zeros(rows), alone[0], alone[1], alone.sum(0) - overlap[j, k]])
        state = choose_rows(
            keys[j], jnp.where((j == k) & (jnp.arange(4) > 1)[:, None], -jnp.inf, logits)
        )
        drawn = jnp.stack([state % 2, jnp.where(j == k, state % 2, state // 2)]).astype(z.dtype)
        return columns.at[pair].set(jnp.where(drawn.any(1).all(), drawn, columns[pair]))

    return lax.fori_loop(jnp.int32(0), active, update, z.T).T


def recombine(key: Array, problem: Problem, z: Array, log_score: Array) -> tuple[Array, Array]:
    """Propose to replace a column by its exclusive or with another, a move that is its own reverse.

    It turns features a and a + b into a and b, which no change of single entries can reach.
    """
    pair_key, test_key = split(key)
    j, k = _pair(pair_key, count_features(z))
    column = jnp.abs(z[:, j] - z[:, k])
    proposed = z.at[:, j].set(column)
    new_score = problem.log_score(proposed)
    accepted = column.any() & (jnp.log(open_uniform(test_key, ())) < new_score - log_score)
    return jnp.where(accepted, proposed, z), jnp.where(accepted, new_score, log_score)


def _launch(key: Array, problem: Problem, z: Array) -> Array:
    """Log odds of a new column, fitted to what Z leaves unexplained from one random row on."""
    residual = (problem.y - dot(z, problem.mean_weights(z, problem.factor(z)))) / problem.noise
    ridge = (problem.noise / problem.weight_scale) ** 2

    def refine(_: Array, log_odds: Array) -> Array:
        chances = jax.nn.sigmoid(log_odds)
        total = chances.sum()
        on, off = (
            dot(chances, residual) / (total + ridge),
            dot(1 - chances, residual) / (len(z) - total + ridge),
        )
        return dot(residual - (on + off) / 2, on - off) + jnp.log(
            (total + 0.5) / (len(z) - total + 0.5)
        )

    seed = residual[(open_uniform(key, ()) * len(z)).astype(jnp.int32)]
    alike = dot(residual, seed)
    return jnp.clip(
        lax.fori_loop(0, LAUNCH_STEPS, refine, 20 * (alike / (alike.max() + 1e-20) - 0.4)),
        -12.0,
        12.0,
    )


def birth_or_death(
    key: Array, problem: Problem, z: Array, log_score: Array
) -> tuple[Array, Array, Array]:
    """Propose to add a whole feature or to drop one. The flag says that a birth found no room.

    A new column comes from the prior or from a fit to the residuals, with equal chances.
    """
    levy, (rows, room), active = problem.levy, z.shape, count_features(z)
    choice_key, launch_key, prior_key, entry_key = split(key, 4)
    kind, source, which, test = open_uniform(choice_key, (4,))
    birth, victim = kind < 0.5, (which * active).astype(jnp.int32)
    last = jnp.maximum(active - 1, 0)
    smaller = jnp.where(birth, z, z.at[:, victim].set(z[:, last]).at[:, last].set(0.0))
    log_odds = _launch(launch_key, problem, smaller)
    fitted = open_uniform(entry_key, (rows,)) < jax.nn.sigmoid(log_odds)
    column = jnp.where(
        birth,
        jnp.where(source < 0.5, draw_columns(prior_key, levy, rows, ()), fitted),
        z[:, victim],
    )
    by_prior = log_column_rate(levy, jnp.maximum(column.sum(), 1), rows) - jnp.log(
        new_feature_rates(levy, rows).sum()
    )
    by_fit = jax.nn.log_sigmoid((2 * column - 1) * log_odds).sum()
    # The newborn is one of the columns that the reverse move could drop.
    log_forward = jnp.logaddexp(by_prior, by_fit) - jnp.log(2.0) + jnp.log(active + birth)
    # One column more than there is room for, so that a birth that finds none is noticed.
    padded = jnp.pad(smaller, ((0, 0), (0, 1)))
    proposed = jnp.where(birth, padded.at[:, active].set(column), padded)
    new_score = problem.log_score(proposed) + problem.y.shape[1] * jnp.log(
        problem.noise / problem.weight_scale
    )
    accepted = column.any() & (
        jnp.log(test) < new_score - log_score + jnp.where(birth, -log_forward, log_forward)
    )
    overflow = accepted & birth & (active == room)
    accepted &= ~overflow
    return (
        jnp.where(accepted, proposed[:, :-1], z),
        jnp.where(accepted, new_score, log_score),
        overflow,
    )
