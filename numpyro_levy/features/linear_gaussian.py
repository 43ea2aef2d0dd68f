"""Updates for Y = (Z ∘ W) A + noise, with an Indian buffet Z and normal W and A.

Y has a row for each row of Z, whichever way the user's data lie. W is the *slab*: the real value that
an entry takes if it is on. Without one the entries are 0 and 1. The empty columns of Z come last.
Every update is linear in the rows and in the columns of Y.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from numpyro_levy._arrays import HIGHEST
from numpyro_levy.features.indian_buffet import log_column_rate
from numpyro_levy.measures import StableBetaProcess
from numpyro_levy.random.basic import choose_rows, log_beta_pair
from numpyro_levy.random.bits import open_uniform, split, standard_normal
from numpyro_levy.random.slice import slice_step
from numpyro_levy.special.matrices import cholesky, invert_lower


def dot(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision=HIGHEST)


def count_features(z: Array) -> Array:
    return jnp.sum(z.any(-2), axis=-1, dtype=jnp.int32)


class Slab(NamedTuple):
    """The prior of W, a mixture of centred normals: components by features."""

    scales: Array
    log_shares: Array

    def only(self, features: Array) -> "Slab":
        return Slab(self.scales[:, features], self.log_shares[:, features])

    def log_prob(self, values: Array) -> Array:
        each = norm.logpdf(values[..., None, :], 0.0, self.scales) + self.log_shares
        return each[..., 0, :] if len(self.scales) == 1 else jax.nn.logsumexp(each, -2)

    def log_prob_in_use(self, loadings: Array) -> Array:
        """For each feature, of its values that are on."""
        return jnp.where(loadings != 0, self.log_prob(loadings), 0.0).sum(0)

    def sample(self, key: Array, rows: int) -> Array:
        shape = (rows, self.scales.shape[1])
        ladder = jnp.cumsum(jnp.exp(self.log_shares), 0)[:-1, None]
        components = (open_uniform(key, shape, 1) > ladder).sum(0)
        return jnp.take_along_axis(self.scales, components, 0) * standard_normal(key, shape)


class LinearProblem(NamedTuple):
    """The complete data less their mean, and the current hyperparameters."""

    levy: StableBetaProcess
    y: Array
    # A cell's precision is its row's times its column's. One number may stand for all columns.
    row_precision: Array
    column_precision: Array
    # For each feature, the standard deviation of A's prior.
    weight_scale: Array
    slab: Slab | None
    # The mean of A's prior in those units: features by columns, or by one for all of them.
    weight_mean: Array

    def log_rate(self, column: Array) -> Array:
        return log_column_rate(self.levy, jnp.maximum((column != 0).sum(), 1), len(column))


class FeatureWeights(NamedTuple):
    """The normal posterior of A given the loadings L = Z ∘ W, in units of A's prior."""

    problem: LinearProblem
    scaled: Array
    # For each column of Y, or for all, the inverse Cholesky factor of the precision.
    whitener: Array
    mean: Array

    @classmethod
    def given(cls, problem: LinearProblem, loadings: Array) -> "FeatureWeights":
        scaled = loadings * problem.weight_scale
        by_column = problem.column_precision
        pull = scaled.T * problem.row_precision
        gram = by_column[:, None, None] * dot(pull, scaled)
        # Equal columns make the matrix singular to rounding if the noise is tiny.
        ridge = jnp.maximum(1.0, 4 * jnp.finfo(gram.dtype).eps * gram) * jnp.eye(len(pull))
        whitener = invert_lower(cholesky(gram + ridge))
        whitened = _each(whitener, dot(pull, problem.y) * by_column + problem.weight_mean)
        return cls(problem, scaled, whitener, _each(whitener.mT, whitened))

    def draw(self, key: Array) -> Array:
        """The weights of an empty column come from their prior."""
        noise = _each(self.whitener.mT, standard_normal(key, self.mean.shape))
        return (self.mean + noise) * self.problem.weight_scale[:, None]

    def residuals(self) -> Array:
        return self.problem.y - dot(self.scaled, self.mean)

    def gain(self, residuals: Array, columns: Array, place: Array) -> Array:
        """What each row of `columns` adds to log p(Y) as the feature `place`, with A integrated out."""
        columns = columns * self.problem.weight_scale[place]
        mean = self.problem.weight_mean[place]
        by_column = self.problem.column_precision
        pulls = columns * self.problem.row_precision
        overlaps = jnp.einsum(
            "mjk,ck->cmj", self.whitener, dot(pulls, self.scaled), precision=HIGHEST
        )
        own = (pulls * columns).sum(1, keepdims=True)
        novelty = jnp.maximum(by_column * (own - by_column * (overlaps**2).sum(2)), 0.0)
        fit = (by_column * dot(pulls, residuals) + mean) ** 2 / (1 + novelty) - mean**2
        return (fit - jnp.log1p(novelty)).sum(1) / 2


def _each(matrices: Array, columns: Array) -> Array:
    """Each column times its own matrix, or all times one."""
    if len(matrices) == 1:
        return dot(matrices[0], columns)
    return (matrices * columns.T[:, None, :]).sum(2).T


class _Pair(NamedTuple):
    """Two features given the others, and the options of each: to be off, or of one kind."""

    overlap: Array
    # Features by rows.
    pull: Array
    precision: Array
    # Options by features: their log prior odds, and the loading's value or its standard deviation.
    log_odds: Array
    scales: Array

    def turned(self, turn: Array) -> "_Pair":
        return self._replace(
            overlap=dot(dot(turn, self.overlap), turn.T), pull=dot(turn, self.pull)
        )

    def _for_all(self, values: Array) -> tuple[Array, Array]:
        """Of the first feature and of the second, for each pair of options."""
        return jnp.tile(values[:, :1], (len(values), 1)), jnp.repeat(values[:, 1:], len(values), 0)

    def logits(self) -> Array:
        """Pairs of options by rows, when the loadings are the scales themselves."""
        first, second = self._for_all(self.scales)
        ((own, shared), (_, other)) = self.overlap
        cost = (first**2 * own + second**2 * other) / 2 + first * second * shared
        gain = first * self.pull[0] + second * self.pull[1] - cost
        return sum(self._for_all(self.log_odds)) + self.precision * gain

    def _normals(self, first: Array, second: Array) -> tuple[Array, ...]:
        """From the prior's variances: how the first's shrinks, and the second's with the first summed out."""
        (own, shared), (_, other) = self.overlap[..., None] * self.precision
        pull = self.pull * self.precision
        shrink = 1 + first * own
        left = jnp.maximum(other - first * shared**2 / shrink, 0.0)
        return shrink, pull[0], 1 + second * left, pull[1] - first * shared * pull[0] / shrink

    def slab_logits(self) -> Array:
        """The same when the loadings are normal, and are integrated out."""
        first, second = self._for_all(self.scales**2)
        shrink, pull, next_shrink, next_pull = self._normals(first, second)
        gain = first * pull**2 / shrink + second * next_pull**2 / next_shrink
        return sum(self._for_all(self.log_odds)) + (gain - jnp.log(shrink * next_shrink)) / 2

    def draw_slab(self, key: Array, scales: Array) -> Array:
        """Given each row's two standard deviations."""
        first, second = scales**2
        noise = standard_normal(key, scales.shape)
        shrink, pull, next_shrink, next_pull = self._normals(first, second)
        last = second * next_pull / next_shrink + noise[1] * jnp.sqrt(second / next_shrink)
        pull -= self.precision * self.overlap[0, 1] * last
        return jnp.stack([first * pull / shrink + noise[0] * jnp.sqrt(first / shrink), last])


def _rotation(angle: Array) -> Array:
    cosine = jnp.cos(angle)
    sine = jnp.sin(angle)
    return jnp.array([[cosine, sine], [-sine, cosine]])


def _draw_rotation(key: Array, pair: _Pair) -> Array:
    """Two features' weights turn by an angle, with their entries and slabs summed out.

    The weights' prior does not mind, so the sparser view wins. That also merges two features that
    share the work of one, and splits one that does the work of two.
    """
    before = pair.slab_logits().max(0)

    def log_density(angle: Array) -> Array:
        logits = pair.turned(_rotation(angle)).slab_logits()
        top = logits.max(0)
        return (top - before + jnp.log(jnp.exp(logits - top).sum(0))).sum()

    return _rotation(slice_step(key, log_density, jnp.zeros(()), jnp.pi))


def update_entries(
    key: Array, problem: LinearProblem, loadings: Array, weights: Array
) -> tuple[Array, Array]:
    """Redraw each column of the loadings together with a random other, in all rows at once.

    Given the features' probabilities the rows are independent. A proposal that empties a column is
    refused, which leaves births and deaths to their own move. With a slab, the weights turn too.
    """
    levy = problem.levy
    active = count_features(loadings)
    rows, room = loadings.shape
    chance_key, partner_key, entry_key = split(key, 3)
    sizes = jnp.maximum((loadings != 0).sum(0), 1)
    log_on, log_off = log_beta_pair(
        chance_key,
        sizes - levy.discount,
        rows - sizes + levy.concentration + levy.discount,
        (room,),
    )
    steps = (open_uniform(partner_key, (room,)) * (active - 1)).astype(jnp.int32)
    keys = split(entry_key, (room, 3))
    slab = problem.slab
    has_slab = slab is not None
    unit = jnp.append(problem.weight_scale, 1.0)
    kinds = slab or Slab(jnp.ones((1, room)), jnp.zeros((1, room)))
    # A lone feature's partner is a further column, which never turns on.
    log_odds = jnp.pad(log_on - log_off + kinds.log_shares, ((0, 0), (0, 1)), constant_values=-1e30)
    log_odds = jnp.pad(log_odds, ((1, 0), (0, 0)))
    scales = unit * jnp.pad(kinds.scales, ((1, 0), (0, 1)))
    standard = jnp.pad(weights, ((0, 1), (0, 0))) / unit[:, None]
    weighted = standard * problem.column_precision

    def update(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, overlap, pull, turns = state
        both = jnp.stack([j, jnp.where(active > 1, (j + steps[j] + 1) % active, room)])
        left = pull[both] - dot(overlap[both].at[:, both].set(0.0), columns)
        pair = _Pair(
            overlap[both][:, both], left, problem.row_precision, log_odds[:, both], scales[:, both]
        )
        turn = jnp.eye(2)
        if has_slab:
            turn = jnp.where(active > 1, _draw_rotation(keys[j, 0], pair), turn)
            pair = pair.turned(turn)
        chosen = choose_rows(keys[j, 1], pair.slab_logits() if has_slab else pair.logits())
        options = jnp.stack([chosen % len(scales), chosen // len(scales)])
        is_on = options > 0
        drawn = jnp.take_along_axis(pair.scales.T, options, 1)
        drawn = pair.draw_slab(keys[j, 2], drawn) if has_slab else drawn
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


def rescale(
    key: Array, problem: LinearProblem, loadings: Array, weights: Array
) -> tuple[Array, Array]:
    """Each feature's weights grow as its slab shrinks, which the data cannot see (Liu and Sabatti 2000)."""
    power = weights.shape[1] - (loadings != 0).sum(0)
    of_weights = (weights**2).sum(1) / problem.weight_scale**2
    slab: Any = problem.slab

    def log_density(u: Array) -> Array:
        return (
            power * u
            - jnp.expm1(2 * u) * of_weights / 2
            + slab.log_prob_in_use(loadings / jnp.exp(u))
        )

    factors = jnp.exp(slice_step(key, log_density, jnp.zeros_like(of_weights), 2.0))
    return loadings / factors, weights * factors[:, None]
