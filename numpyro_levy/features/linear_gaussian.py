"""Updates for Y = (Z ∘ W) A + noise, with an Indian buffet Z and normal W and A.

Y has a row for each row of Z, whichever way the user's data lie. W is the *slab*: the real value that
an entry takes if it is on. Without one the entries are 0 and 1. The empty columns of Z come last.
Every update is linear in the rows and in the columns of Y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.random import split

from numpyro_levy._arrays import HIGHEST
from numpyro_levy.features.indian_buffet import log_column_rate
from numpyro_levy.measures import StableBetaProcess
from numpyro_levy.random.basic import choose_rows, log_beta_pair
from numpyro_levy.random.bits import open_uniform, standard_normal
from numpyro_levy.random.slice import slice_step
from numpyro_levy.special.matrices import cholesky, invert_lower


def dot(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision=HIGHEST)


def count_features(z: Array) -> Array:
    return jnp.sum(z.any(-2), axis=-1, dtype=jnp.int32)


class Problem(NamedTuple):
    """The complete data less their mean, and the current hyperparameters."""

    levy: StableBetaProcess
    y: Array
    # A cell's precision is its row's times its column's. One number may stand for all columns.
    row_precision: Array
    column_precision: Array
    # The prior's standard deviations for each feature: of A, and of W or None.
    weight_scale: Array
    slab_scale: Any

    def log_rate(self, column: Array) -> Array:
        return log_column_rate(self.levy, jnp.maximum((column != 0).sum(), 1), len(column))


class Weights(NamedTuple):
    """The normal posterior of A given the loadings L = Z ∘ W, in units of A's prior."""

    problem: Problem
    scaled: Array
    # For each column of Y, or for all, the inverse Cholesky factor of the precision.
    whitener: Array
    mean: Array

    @classmethod
    def given(cls, problem: Problem, loadings: Array) -> "Weights":
        scaled, by_column = loadings * problem.weight_scale, problem.column_precision
        pull = scaled.T * problem.row_precision
        gram = by_column[:, None, None] * dot(pull, scaled)
        # Equal columns make the matrix singular to rounding if the noise is tiny.
        ridge = jnp.maximum(1.0, 4 * jnp.finfo(gram.dtype).eps * gram) * jnp.eye(len(pull))
        whitener = invert_lower(cholesky(gram + ridge))
        whitened = _each(whitener, dot(pull, problem.y) * by_column)
        return cls(problem, scaled, whitener, _each(whitener.mT, whitened))

    def draw(self, key: Array) -> Array:
        """The weights of an empty column come from their prior."""
        noise = _each(self.whitener.mT, standard_normal(key, self.mean.shape))
        return (self.mean + noise) * self.problem.weight_scale[:, None]

    def residuals(self) -> Array:
        return self.problem.y - dot(self.scaled, self.mean)

    def gain(self, residuals: Array, columns: Array) -> Array:
        """For each further column, in a row of `columns`: what it adds to log p(Y), with A integrated out."""
        by_column, pulls = self.problem.column_precision, columns * self.problem.row_precision
        overlaps = jnp.einsum(
            "mjk,ck->cmj", self.whitener, dot(pulls, self.scaled), precision=HIGHEST
        )
        own = (pulls * columns).sum(1, keepdims=True)
        novelty = jnp.maximum(by_column * (own - by_column * (overlaps**2).sum(2)), 0.0)
        fit = (by_column * dot(pulls, residuals)) ** 2 / (1 + novelty)
        return (fit - jnp.log1p(novelty)).sum(1) / 2


def _each(matrices: Array, columns: Array) -> Array:
    """Each column times its own matrix, or all times one."""
    if len(matrices) == 1:
        return dot(matrices[0], columns)
    return (matrices * columns.T[:, None, :]).sum(2).T


class _Pair(NamedTuple):
    """Two features given the others. For each row: the precision and the pull of their two loadings."""

    overlap: Array
    pull: Array
    log_odds: Array

    def turned(self, turn: Array) -> "_Pair":
        return self._replace(
            overlap=dot(dot(turn, self.overlap), turn.T), pull=dot(turn, self.pull)
        )

    def logits(self, precision: Array, scales: Array) -> Array:
        """Of neither, the first, the second and both, when the loadings are 0 or `scales`."""
        own = jnp.diag(self.overlap)[:, None] * scales[:, None] / 2
        alone = self.log_odds + precision * scales[:, None] * (self.pull - own)
        both = alone.sum(0) - precision * self.overlap[0, 1] * scales.prod()
        return jnp.stack([0 * both, *alone, both])

    def normals(self, precision: Array, scales: Array) -> tuple[Array, Array, Array]:
        """Each loading's precision and pull when it is alone, then the second's with the first summed out."""
        own = precision * jnp.diag(self.overlap)[:, None] + scales[:, None] ** -2
        pull, shared = precision * self.pull, precision * self.overlap[0, 1]
        left = jnp.maximum(own[1] - shared**2 / own[0], scales[1] ** -2)
        return (
            jnp.vstack([own, left]),
            jnp.vstack([pull, pull[1] - shared * pull[0] / own[0]]),
            shared,
        )

    def slab_logits(self, precision: Array, scales: Array) -> Array:
        """The same four, when the loadings are normal with these scales and are integrated out."""
        own, pull, _ = self.normals(precision, scales)
        which = jnp.array([0, 1, 1])
        each = (pull**2 / own - jnp.log(own * scales[which, None] ** 2)) / 2 + self.log_odds[which]
        return jnp.stack([0 * each[0], each[0], each[1], each[0] + each[2]])

    def draw_slab(self, key: Array, is_on: Array, precision: Array, scales: Array) -> Array:
        own, pull, shared = self.normals(precision, scales)
        noise = standard_normal(key, is_on.shape)
        last, last_pull = (jnp.where(is_on[0], x[2], x[1]) for x in (own, pull))
        second = is_on[1] * (last_pull / last + noise[1] / jnp.sqrt(last))
        first = is_on[0] * ((pull[0] - shared * second) / own[0] + noise[0] / jnp.sqrt(own[0]))
        return jnp.stack([first, second])


def _rotation(angle: Array) -> Array:
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cosine, sine], [-sine, cosine]])


def _draw_rotation(key: Array, pair: _Pair, precision: Array, scales: Array) -> Array:
    """Two features' weights turn by an angle, with their entries and slabs summed out.

    The weights' prior does not mind, so the sparser view wins. That also merges two features that
    share the work of one, and splits one that does the work of two.
    """
    before = pair.slab_logits(precision, scales).max(0)

    def log_density(angle: Array) -> Array:
        logits = pair.turned(_rotation(angle)).slab_logits(precision, scales)
        top = logits.max(0)
        return (top - before + jnp.log(jnp.exp(logits - top).sum(0))).sum()

    return _rotation(slice_step(key, log_density, jnp.zeros(()), jnp.pi))


def update_entries(
    key: Array, problem: Problem, loadings: Array, weights: Array
) -> tuple[Array, Array]:
    """Redraw each column of the loadings together with a random other, in all rows at once.

    Given the features' probabilities the rows are independent. A proposal that empties a column is
    refused, which leaves births and deaths to their own move. With a slab, the weights turn too.
    """
    levy, active, (rows, room) = problem.levy, count_features(loadings), loadings.shape
    chance_key, partner_key, entry_key = split(key, 3)
    sizes = jnp.maximum((loadings != 0).sum(0), 1)
    log_on, log_off = log_beta_pair(
        chance_key,
        sizes - levy.discount,
        rows - sizes + levy.concentration + levy.discount,
        (room,),
    )
    steps = (open_uniform(partner_key, (room,)) * (active - 1)).astype(jnp.int32)
    keys, has_slab = split(entry_key, (room, 3)), problem.slab_scale is not None
    # A lone feature's partner is a further column, which never turns on.
    log_odds, unit = jnp.append(log_on - log_off, -1e30), jnp.append(problem.weight_scale, 1.0)
    scales = unit * jnp.append(problem.slab_scale, 1.0) if has_slab else unit
    standard = jnp.pad(weights, ((0, 1), (0, 0))) / unit[:, None]
    weighted, precision = standard * problem.column_precision, problem.row_precision

    def update(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, overlap, pull, turns = state
        both = jnp.stack([j, jnp.where(active > 1, (j + steps[j] + 1) % active, room)])
        others = dot(overlap[both].at[:, both].set(0.0), columns)
        pair = _Pair(overlap[both][:, both], pull[both] - others, log_odds[both, None])
        turn = jnp.eye(2)
        if has_slab:
            turn = jnp.where(
                active > 1, _draw_rotation(keys[j, 0], pair, precision, scales[both]), turn
            )
            pair = pair.turned(turn)
        logits = (pair.slab_logits if has_slab else pair.logits)(precision, scales[both])
        chosen = choose_rows(keys[j, 1], logits)
        is_on = jnp.stack([chosen % 2, chosen // 2]) > 0
        drawn = is_on * scales[both, None]
        if has_slab:
            drawn = pair.draw_slab(keys[j, 2], is_on, precision, scales[both])
        is_kept = (is_on.any(1) | (both == room)).all()
        columns = columns.at[both].set(jnp.where(is_kept, drawn, columns[both]))
        if not has_slab:
            return columns, overlap, pull, turns

        def turned(x: Array) -> Array:
            return x.at[both].set(dot(jnp.where(is_kept, turn, jnp.eye(2)), x[both]))

        return columns, turned(turned(overlap).T), turned(pull), turned(turns)

    columns = jnp.pad(loadings.T, ((0, 1), (0, 0))) * unit[:, None]
    state = (columns, dot(weighted, standard.T), dot(weighted, problem.y.T), jnp.eye(room + 1))
    columns, _, _, turns = lax.fori_loop(jnp.int32(0), active, update, state)
    if not has_slab:
        return (columns[:-1].T != 0).astype(columns.dtype), weights
    return columns[:-1].T / unit[:-1], (dot(turns, standard) * unit[:, None])[:-1]


def rescale(key: Array, problem: Problem, loadings: Array, weights: Array) -> tuple[Array, Array]:
    """Each feature's weights grow as its slab shrinks, which the data cannot see (Liu and Sabatti 2000)."""
    power = weights.shape[1] - (loadings != 0).sum(0)
    of_weights = (weights**2).sum(1) / problem.weight_scale**2
    of_slab = (loadings**2).sum(0) / problem.slab_scale**2

    def log_density(u: Array) -> Array:
        return power * u - (jnp.expm1(2 * u) * of_weights + jnp.expm1(-2 * u) * of_slab) / 2

    factors = jnp.exp(slice_step(key, log_density, jnp.zeros_like(of_slab), 2.0))
    return loadings / factors, weights * factors[:, None]
