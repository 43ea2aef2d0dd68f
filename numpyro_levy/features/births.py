"""Moves on whole features of the linear-Gaussian model, with the weights A integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from numpyro_levy.features.indian_buffet import draw_columns, new_feature_rates
from numpyro_levy.features.linear_gaussian import FeatureWeights, LinearProblem, count_features, dot
from numpyro_levy.random.bits import fold_in, open_uniform, split, standard_normal

# The rounds that fit a new column to the residuals. It has settled after a few.
LAUNCH_STEPS = 5


class Proposal(NamedTuple):
    """Independent entries. With a slab their values are normal, and all may change sign together."""

    log_odds: Array
    centres: Any = None
    spreads: Any = None

    def draw(self, key: Array) -> Array:
        uniforms = open_uniform(key, (len(self.log_odds) + 1,))
        is_on = uniforms[1:] < jax.nn.sigmoid(self.log_odds)
        if self.centres is None:
            return is_on.astype(uniforms.dtype)
        noise = standard_normal(fold_in(key, 1), is_on.shape)
        return is_on * jnp.sign(uniforms[0] - 0.5) * (self.centres + self.spreads * noise)

    def log_prob(self, column: Array) -> Array:
        total = jax.nn.log_sigmoid(jnp.where(column != 0, 1, -1) * self.log_odds).sum()
        if self.centres is None:
            return total
        logs = norm.logpdf(jnp.stack([column, -column]), self.centres, self.spreads)
        return total + jax.nn.logmeanexp(jnp.where(column != 0, logs, 0.0).sum(1))


def _launch_binary(white: Array, seed: Array) -> Proposal:
    """Two groups of rows, from those that are like the seed's row and the others."""

    def refine(_: Array, log_odds: Array) -> Array:
        chances = jax.nn.sigmoid(log_odds)
        total = chances.sum()
        left = len(white) - chances.sum()
        on = dot(chances, white) / (total + 1)
        off = dot(1 - chances, white) / (left + 1)
        return (
            dot(white, on - off) - (on @ on - off @ off) / 2 + jnp.log((total + 0.5) / (left + 0.5))
        )

    alike = dot(white, white[seed])
    log_odds = lax.fori_loop(0, LAUNCH_STEPS, refine, 20 * (alike / (alike.max() + 1e-20) - 0.4))
    return Proposal(jnp.clip(log_odds, -12.0, 12.0))


def _launch_slab(white: Array, seed: Array, units: Array) -> Proposal:
    """A sparse principal component, from the rows that are correlated with the seed's."""
    rows, size = white.shape
    own = (white**2).mean(1)

    def refine(_: Array, state: tuple) -> tuple:
        direction = state[0] / (jnp.linalg.norm(state[0]) + 1e-20)
        scores = dot(direction, white)
        variance = jnp.mean(scores**2) + 1e-20
        # A row's covariance with the other rows' scores, so that none explains itself.
        shared = dot(white, scores) / size - direction * own
        log_odds = jnp.clip(size * shared**2 / (2 * variance) - jnp.log(2.0 * rows), max=8.0)
        kept = shared * jax.nn.sigmoid(log_odds)
        return direction / 2 + kept / (jnp.linalg.norm(kept) + 1e-20), shared, log_odds, variance

    start = (jnp.zeros(rows).at[seed].set(1.0), own, own, jnp.ones(()))
    _, shared, log_odds, variance = lax.fori_loop(0, LAUNCH_STEPS, refine, start)
    strength = jnp.maximum(variance - 1, size**-0.5)
    centres = (
        shared * jnp.sqrt(strength) / (jnp.linalg.norm(shared * jax.nn.sigmoid(log_odds)) + 1e-3)
    )
    return Proposal(log_odds, centres / units, jnp.sqrt(variance / strength / size) / units)


def _launch(uniform: Array, problem: LinearProblem, residuals: Array, slot: Array) -> Proposal:
    """A new column, fitted to what the others leave unexplained from one random row on."""
    by_row = jnp.sqrt(problem.row_precision)
    white = residuals * by_row[:, None] * jnp.sqrt(problem.column_precision)
    seed = (uniform * len(white)).astype(jnp.int32)
    if problem.slab is None:
        return _launch_binary(white, seed)
    typical = problem.weight_scale[slot] * jnp.sqrt(problem.column_precision.mean())
    return _launch_slab(white, seed, by_row * typical)


def _toggle(
    problem: LinearProblem, loadings: Array, place: Array, other: Array
) -> tuple[Array, Array]:
    """A 0/1 column becomes its exclusive or with `other`. Also what that adds to the log posterior."""
    rest = FeatureWeights.given(problem, loadings.at[:, place].set(0.0))
    old = loadings[:, place]
    new = jnp.abs(old - other)
    gains = rest.gain(rest.residuals(), jnp.stack([new, old]), place)
    change = gains[0] - gains[1] + problem.log_rate(new) - problem.log_rate(old)
    return loadings.at[:, place].set(new), jnp.where(new.any(), change, -jnp.inf)


def recombine(key: Array, problem: LinearProblem, z: Array) -> Array:
    """Propose to replace a column by its exclusive or with another, a move that is its own reverse.

    It turns features a and a + b into a and b, which no change of single entries can reach.
    """
    active = count_features(z)
    first, step, test = open_uniform(key, (3,))
    place = (first * active).astype(jnp.int32)
    other = (place + (step * (active - 1)).astype(jnp.int32) + 1) % jnp.maximum(active, 1)
    proposed, change = _toggle(problem, z, place, z[:, other])
    return jnp.where(jnp.log(test) < change, proposed, z)


def birth_or_death(key: Array, problem: LinearProblem, loadings: Array) -> tuple[Array, Array]:
    """Propose to add a last feature or to drop it. The flag says that a birth found no capacity.

    A new column comes from the prior or from a fit to the residuals, with equal probabilities. Half the time
    a 0/1 column also takes its rows from another, or gives them back: a split or a merge.
    """
    levy = problem.levy
    rows, room = loadings.shape
    active = count_features(loadings)
    choice_key, prior_key, slab_key, fit_key = split(key, 4)
    kind, source, seed, partner, test = open_uniform(choice_key, (5,))
    is_birth = kind < 0.5
    others = active - ~is_birth
    slot = jnp.clip(others, 0, room - 1)
    has_partner = (partner < 0.5) & (others > 0) & (problem.slab is None)
    partner = (2 * partner * others).astype(jnp.int32) % room
    last = jnp.where(is_birth, 0.0, loadings[:, slot])
    smaller = loadings.at[:, slot].add(-last)
    smaller = jnp.where(
        has_partner, smaller.at[:, partner].set(jnp.abs(smaller[:, partner] - last)), smaller
    )

    rest = FeatureWeights.given(problem, smaller)
    fitted = _launch(seed, problem, residuals := rest.residuals(), slot)
    fresh = draw_columns(prior_key, levy, rows, ())
    slab = problem.slab and problem.slab.only(slot[None])
    fresh *= slab.sample(slab_key, rows)[:, 0] if slab else 1.0
    column = jnp.where(is_birth, jnp.where(source < 0.5, fresh, fitted.draw(fit_key)), last)
    log_prior = problem.log_rate(column) + (
        slab.log_prob_in_use(column[:, None])[0] if slab else 0.0
    )
    by_prior = log_prior - jnp.log(new_feature_rates(levy, rows).sum())
    log_proposal = jnp.logaddexp(by_prior, fitted.log_prob(column)) - jnp.log(2.0)
    gain = rest.gain(residuals, column[None], slot)[0]
    log_ratio = gain + log_prior - jnp.log(others + 1.0) - log_proposal

    larger = smaller.at[:, slot].set(column)
    is_valid = column.any()
    if problem.slab is None:
        parted, change = _toggle(problem, larger, partner, column)
        has_partner &= others < room
        larger = jnp.where(has_partner, parted, larger)
        log_ratio += jnp.where(has_partner, change, 0.0)
        is_valid &= ~has_partner | smaller[:, partner].any()
    accepted = is_valid & (jnp.log(test) < jnp.where(is_birth, log_ratio, -log_ratio))
    overflow = accepted & (others == room)
    return jnp.where(accepted & ~overflow, jnp.where(is_birth, larger, smaller), loadings), overflow
