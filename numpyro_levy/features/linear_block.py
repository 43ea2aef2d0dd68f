"""The block of a buffet whose features add up to the mean of normal, or cut normal, data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm
from numpyro.distributions import Normal
from numpyro.distributions.transforms import biject_to

from numpyro_levy._arrays import as_float, select
from numpyro_levy.distributions.wrappers import unmask, unwrap
from numpyro_levy.features import births
from numpyro_levy.features.cut_normal import CutNormal, draw_between, level_bounds, seen_exactly
from numpyro_levy.features.linear_gaussian import (
    FeatureWeights,
    LinearProblem,
    Slab,
    count_features,
    dot,
    rescale,
    update_entries,
)
from numpyro_levy.infer.block import Block, Context, Info, Move, Terms, changed_share
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.random.bits import fold_in, open_uniform, split, standard_normal
from numpyro_levy.random.slice import slice_step

# Whole features change more slowly than entries do, so a sweep tries these moves several times.
BIRTHS_PER_SWEEP = 2
RECOMBINATIONS_PER_BIRTH = 3
# In the real coordinate of a scale, which is its logarithm.
SLICE_WIDTH = 4.0


def overflow_message(name: str, room: int) -> str:
    return (
        f'CRMGibbs ran out of room for the features of "{name}" (max_features = {room}), so the '
        "draws are not from the posterior. Raise max_features in the model's IndianBuffet."
    )


class Features(NamedTuple):
    """Z ∘ W, A and Y lie as in `linear_gaussian`. A includes the gain."""

    loadings: Array
    # What W holds where Z is off, or None without a slab.
    unused_slab: Any
    weights: Array
    # The data, with their missing values and their latent normals drawn.
    completed: Array
    # The values of the further sites that the block draws.
    own: Values


class Scales(NamedTuple):
    # It broadcasts against Y.
    noise: Array
    # The standard deviation of A's prior is its feature's times its column's.
    weights: Array
    columns: Array
    # The mean of A's prior, which broadcasts against A.
    centre: Array
    slab: Any

    def standardized(self, weights: Array) -> Array:
        return (weights - self.centre) / (self.weights[:, None] * self.columns)


class LinearData(NamedTuple):
    """The arrays lie as Y does, and the offset leaves out an intercept that the block draws."""

    block: "LinearGaussianBlock"
    snapshot: Snapshot
    y: Array
    present: Array
    offset: Array
    # The power to which the model raises the likelihood.
    power: Array

    def at(self, own: Values) -> Snapshot:
        """The model with other values at the block's further sites."""
        sites = self.snapshot
        return sites.model.run(sites.values(sites.latents()) | own) if own else sites

    def scales(self, own: Values) -> Scales:
        return self.block.scales(self.at(own), own)

    def mean(self, own: Values) -> Array:
        block = self.block
        return (
            self.offset + block.laid(own[block.intercept].reshape(1, -1))
            if block.intercept
            else self.offset
        )

    def problem(self, state: Features) -> LinearProblem:
        """Each column of Y and of A is in units of that column's scale."""
        noise, weights, columns, centre, slab = self.scales(state.own)
        by_row = jnp.broadcast_to(self.power / noise[:, 0] ** 2, len(self.y))
        by_column = (columns * noise[0, 0] / noise[0]) ** 2
        levy = unwrap(self.snapshot.sites[self.block.name]["fn"]).levy
        y = (state.completed - self.mean(state.own)) / columns
        return LinearProblem(
            levy, y, by_row, by_column, weights, slab, centre / (weights[:, None] * columns)
        )

    def residuals(self, state: Features) -> Array:
        misfit = state.completed - self.mean(state.own) - dot(state.loadings, state.weights)
        return jnp.where(self.present, misfit, 0.0)

    def log_prior(self, name: str, value: Array) -> Array:
        """Of each entry of one of the further sites."""
        return unwrap(self.snapshot.sites[name]["fn"]).log_prob(value)


def missing_entries(key: Array, state: Features, data: LinearData) -> tuple[Features, Info]:
    """Each missing value from its normal distribution, and the latent normal behind each level."""
    block = data.block
    noise = data.scales(state.own).noise / jnp.sqrt(data.power)
    loc = data.mean(state.own) + dot(state.loadings, state.weights)
    law = block.law(data.snapshot)
    if not block.is_cut:
        drawn = loc + noise * standard_normal(key, loc.shape) if block.has_gaps else data.y
        return state._replace(completed=jnp.where(data.present, data.y, drawn)), Info()
    low, high = map(block.laid, level_bounds(law, block.laid(data.y)))
    low = jnp.where(data.present, low, loc - 1e3 * noise)
    high = jnp.where(data.present, high, loc + 1e4 * noise)
    is_known = data.present & block.laid(seen_exactly(law).reshape(1, -1))
    return state._replace(
        completed=jnp.where(is_known, data.y, draw_between(key, low, high, loc, noise))
    ), Info()


def entries(key: Array, state: Features, data: LinearData) -> tuple[Features, Info]:
    """The loadings given the weights, two columns at a time. A slab also rotates and rescales."""
    entry_key, scale_key = split(key)
    problem = data.problem(state)
    columns = data.scales(state.own).columns
    loadings, weights = update_entries(entry_key, problem, state.loadings, state.weights / columns)
    if data.block.slab:
        loadings, weights = rescale(scale_key, problem, loadings, weights)
    rate = changed_share(state.loadings != 0, loadings != 0)
    return state._replace(loadings=loadings, weights=weights * columns), Info(rate)


def _log_feature_priors(state: Features, scales: Scales) -> Array:
    """For each feature, of the weights and the slab values that are in use."""
    log_scales = jnp.log(scales.weights[:, None] * scales.columns)
    each = -(scales.standardized(state.weights) ** 2) / 2 - log_scales
    logs = jnp.where(state.loadings.any(0), each.sum(1), 0.0)
    return logs + (scales.slab.log_prob_in_use(state.loadings) if scales.slab else 0.0)


def _shuffle(key: Array, state: Features, data: LinearData) -> Features:
    """A random feature changes places with the last, which alone can die. Its own scales go with it."""
    which, test = open_uniform(key, (2,))
    active = count_features(state.loadings)
    both = jnp.stack([(which * active).astype(jnp.int32), jnp.maximum(active - 1, 0)])
    order = jnp.arange(len(state.weights), dtype=jnp.int32).at[both].set(both[::-1])
    names = data.block.feature_scales
    own = {n: state.own[n].ravel()[order].reshape(state.own[n].shape) for n in names}
    moved = state._replace(
        loadings=state.loadings[:, order], weights=state.weights[order], own=state.own | own
    )

    def log_priors(state: Features) -> Array:
        of_scales = sum(data.log_prior(name, state.own[name]).ravel() for name in names)
        return _log_feature_priors(state, data.scales(state.own)) + of_scales

    return select(
        jnp.log(test) < (log_priors(moved)[order] - log_priors(state)).sum(), moved, state
    )


def births_and_deaths(key: Array, state: Features, data: LinearData) -> tuple[Features, Info]:
    """Steps that add, drop, split, merge and recombine features, and then the weights given those."""

    def attempt(state: Features, key: Array) -> tuple[Features, Info]:
        shuffle_key, birth_key, recombination_key, weight_key = split(key, 4)
        state = _shuffle(shuffle_key, state, data)
        problem = data.problem(state)
        loadings, overflow = births.birth_or_death(birth_key, problem, state.loadings)
        changed = count_features(loadings) != count_features(state.loadings)
        if not data.block.slab:
            loadings = lax.scan(
                lambda z, key: (births.recombine(key, problem, z), None),
                loadings,
                split(recombination_key, RECOMBINATIONS_PER_BIRTH),
            )[0]
        weights = (
            FeatureWeights.given(problem, loadings).draw(weight_key)
            * data.scales(state.own).columns
        )
        return state._replace(loadings=loadings, weights=weights), Info(changed, overflow)

    state, info = lax.scan(attempt, state, split(key, BIRTHS_PER_SWEEP))
    return state, Info(as_float(info.rate).mean(), info.overflow.any())


def intercept(key: Array, state: Features, data: LinearData) -> tuple[Features, Info]:
    """It is conjugate. Scores of the user's rows can then trade their means against it."""
    block = data.block
    own_key, shift_key = split(key)
    scales = data.scales(state.own)
    name = str(block.intercept)
    old = state.own[name]
    prior = unwrap(data.snapshot.sites[name]["fn"])
    centre, spread = (jnp.broadcast_to(x, old.shape).ravel() for x in (prior.loc, prior.scale))
    precisions = data.present * data.power / scales.noise**2
    total = block.laid(precisions).sum(0) + spread**-2
    pull = (
        block.laid(precisions * data.residuals(state)).sum(0) + (centre - old.ravel()) / spread**2
    )
    new = old.ravel() + pull / total + standard_normal(own_key, total.shape) / jnp.sqrt(total)
    if block.is_transposed:
        shares = jnp.broadcast_to(scales.columns**-2, state.weights.shape[1:])
        size = shares.sum()
        means = dot(state.weights - scales.centre, shares / size)
        y = (new + dot(state.loadings, means) - centre)[:, None]
        of_means = LinearProblem(
            None,  # type: ignore[arg-type]
            y,
            spread**-2,
            jnp.ones(1),
            scales.weights / size**0.5,
            None,
            jnp.zeros((len(means), 1)),
        )  # type: ignore[arg-type]
        shift = FeatureWeights.given(of_means, state.loadings).draw(shift_key)[:, 0] - means
        state, new = (
            state._replace(weights=state.weights + shift[:, None]),
            new - dot(state.loadings, shift),
        )
    return state._replace(own=state.own | {name: new.reshape(old.shape)}), Info()


def _log_likelihoods(
    state: Features, data: LinearData, noise_shape: tuple
) -> Callable[[Array, Array], Array]:
    """Of the cells that share each entry of the noise, from their sums of squares."""
    axes = tuple(axis for axis, size in enumerate(noise_shape) if size == 1)
    squares = (data.residuals(state) ** 2).sum(axes, keepdims=True)
    counts = data.present.sum(axes, keepdims=True)
    return lambda noise, power: -power * (squares / noise**2 / 2 + counts * jnp.log(noise))


def own_scales(key: Array, state: Features, data: LinearData) -> tuple[Features, Info]:
    """All entries of the noise at once by slice sampling, and so for each site of the features' scales."""
    block = data.block
    of_cells = _log_likelihoods(state, data, data.scales(state.own).noise.shape)

    def sliced(key: Array, name: str, state: Features) -> Features:
        transform = biject_to(unwrap(data.snapshot.sites[name]["fn"]).support)

        def log_density(point: Array) -> Array:
            scales = data.scales(state.own | {name: (value := transform(point))})
            fit = (
                of_cells(scales.noise, data.power)
                if name == block.noise
                else _log_feature_priors(state, scales)
            )
            jacobian = transform.log_abs_det_jacobian(point, value)
            return fit.reshape(point.shape) + data.log_prior(name, value) + jacobian

        point = slice_step(key, log_density, transform.inv(state.own[name]), SLICE_WIDTH)
        return state._replace(own=state.own | {name: transform(point)})

    for number, name in enumerate(filter(None, (block.noise, *block.feature_scales))):
        state = sliced(fold_in(key, number), name, state)
    return state, Info()


def unused_weights(key: Array, state: Features, data: LinearData) -> tuple[Features, Info]:
    """What no feature uses comes from its prior, whose scale may just have moved."""
    weight_key, slab_key = split(key)
    scales = data.scales(state.own)
    noise = standard_normal(weight_key, state.weights.shape)
    fresh = scales.centre + scales.weights[:, None] * scales.columns * noise
    state = state._replace(weights=jnp.where(state.loadings.any(0)[:, None], state.weights, fresh))
    if data.block.slab:
        state = state._replace(unused_slab=scales.slab.sample(slab_key, len(state.loadings)))
    return state, Info()


def _slab_of(site: dict[str, Any]) -> Slab:
    law = unwrap(site["fn"])
    if isinstance(law, Normal):
        parts = (as_float(law.scale)[..., None], jnp.zeros(1))
    else:
        parts = (unwrap(law.component_distribution).scale, jnp.log(law.mixing_distribution.probs))
    shape = (*jnp.shape(site["value"]), jnp.shape(parts[1])[-1])
    return Slab(*(jnp.broadcast_to(as_float(x), shape)[0].T for x in parts))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearGaussianBlock(Block):
    """Its name is the buffet's. A field below that names a site is None if there is no such site."""

    observed: str
    weights: str
    slab: str | None
    # Whether the buffet's rows are the data's columns, and whether the weights have the features last.
    is_transposed: bool
    has_features_last: bool
    intercept: str | None
    noise: str | None
    # The sites with an entry for each feature. The gain is the one that multiplies the mean.
    feature_scales: tuple[str, ...]
    gain: str | None
    is_cut: bool
    has_gaps: bool
    # Whether a site of the general move enters the data's mean or their cutpoints, or their noise.
    mean_moves: bool
    noise_moves: bool
    stores_imputed: bool

    @property
    def own_sites(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.intercept, self.noise, *self.feature_scales)))

    @property
    def has_shared_sites(self) -> bool:
        return bool(self.own_sites)

    def laid(self, x: Any) -> Array:
        """A matrix that lies as the user's data do, as Y lies, or the other way round."""
        x = jnp.atleast_2d(x)
        return x.T if self.is_transposed else x

    def law(self, snapshot: Snapshot) -> Any:
        return unmask(snapshot.sites[self.observed]["fn"])[0]

    def scales(self, snapshot: Snapshot, own: Values) -> Scales:
        law = unwrap(snapshot.sites[self.weights]["fn"])
        gain = self._gain(own)
        scale, centre = (jnp.atleast_2d(as_float(x)) for x in (law.scale, law.loc))
        if self.has_features_last:
            scale, centre = scale.T, centre.T
        room = jnp.shape(snapshot.sites[self.name]["value"])[1]
        weights = jnp.broadcast_to(scale[:, 0] * gain, room)
        slab = self.slab and _slab_of(snapshot.sites[self.slab])
        # Features with a slab rotate into each other, which only a centred prior does not mind.
        centre = jnp.zeros((1, 1)) if slab else centre * gain[:, None]
        noise = self.laid(as_float(self.law(snapshot).scale))
        return Scales(noise, weights, scale[0] / scale[0, 0], centre, slab)

    def _gain(self, own: Values) -> Any:
        return own[self.gain].ravel() if self.gain else jnp.ones(1)

    def _read(self, snapshot: Snapshot, values: Values) -> LinearData:
        """`values` holds those of the block's sites."""
        site = snapshot.sites[self.observed]
        y = as_float(site["value"])
        mask = unmask(site["fn"])[1]
        present = jnp.broadcast_to(True if mask is None else mask, y.shape)
        present &= ~jnp.isnan(y) if self.is_cut else True
        linear = filter(None, (self.name, self.weights, self.slab, self.intercept))
        nothing = {name: jnp.zeros(jnp.shape(values[name])) for name in linear}
        now = snapshot.model.run(snapshot.values(snapshot.latents()) | values)
        bare = snapshot.model.run(now.values(now.latents()) | nothing)
        offset = jnp.broadcast_to(as_float(self.law(bare).loc), y.shape)
        power = as_float(1 if site["scale"] is None else site["scale"]).reshape(-1)[0]
        y, present, offset = map(self.laid, (jnp.where(present, y, 0.0), present, offset))
        return LinearData(self, now, y, present, offset, power)

    def data(self, state: Features, context: Context) -> LinearData:
        return self._read(context.snapshot, self.values(state))

    def _state(self, values: Values, completed: Array) -> Features:
        weights = values[self.weights]
        slab = values.get(self.slab or "")
        own = {name: values[name] for name in self.own_sites}
        weights = (weights.T if self.has_features_last else weights) * self._gain(own)[:, None]
        return Features(
            values[self.name] * (1.0 if slab is None else slab), slab, weights, completed, own
        )

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        data = self._read(snapshot, values)
        state = self._state(values, data.y)
        problem = data.problem(state)
        scales = data.scales(state.own)
        precision = problem.row_precision[:, None] * problem.column_precision
        noise = scales.columns * jnp.sqrt(data.power / precision)
        loc = data.mean(state.own) + dot(state.loadings, state.weights)
        cells = norm.logpdf(data.y, loc, noise)
        if self.is_cut:
            law = CutNormal(self.laid(loc), self.laid(noise), self.law(data.snapshot).cutpoints)
            cells = self.laid(law.log_prob(self.laid(data.y)))
        gain = self._gain(state.own)[:, None]
        spread = scales.weights[:, None] * scales.columns
        of_weights = norm.logpdf(state.weights / gain, scales.centre / gain, spread / gain)
        terms: Terms = {
            self.weights: of_weights.T if self.has_features_last else of_weights,
            self.observed: self.laid(data.power * jnp.where(data.present, cells, 0.0)),
        }
        if self.slab:
            terms[self.slab] = scales.slab.log_prob(state.unused_slab)
        return terms

    def marginal(self, state: Features, now: Snapshot) -> Callable[[Snapshot], Array]:
        """The missing values, the latent normals and all that no feature uses are integrated out."""
        data = self._read(now, self.values(state))
        of_cells = _log_likelihoods(state, data, data.scales(state.own).noise.shape)

        def log_marginal(snapshot: Snapshot) -> Array:
            scales = self.scales(snapshot, state.own)
            total = snapshot.log_prob([self.name, *self.own_sites])
            total += _log_feature_priors(state, scales).sum()
            if self.mean_moves or (self.noise_moves and self.is_cut):
                return total + snapshot.log_prob([self.observed])
            power = snapshot.sites[self.observed]["scale"]
            power = as_float(1 if power is None else power).reshape(-1)[0]
            return total + of_cells(scales.noise, power).sum() if self.noise_moves else total

        return log_marginal

    def start(self, key: Array, snapshot: Snapshot) -> Features:
        values = {name: as_float(x) for name, x in snapshot.values(self.sites).items()}
        for number, name in enumerate(filter(None, (self.weights, self.slab))):
            values[name] = snapshot.sites[name]["fn"].sample(fold_in(key, number))
            values[name] = jnp.broadcast_to(values[name], jnp.shape(snapshot.sites[name]["value"]))
        shape = jnp.shape(snapshot.sites[self.observed]["value"])
        return self._state(values | {self.name: 0 * values[self.name]}, self.laid(jnp.zeros(shape)))

    def moved_to(self, state: Features, values: Values) -> Features:
        given = {name: as_float(values[name]) for name in self.sites if name in values}
        state = self._state(self.values(state) | given, state.completed)
        if not given:
            return state
        order = jnp.argsort(~state.loadings.any(0))
        return state._replace(loadings=state.loadings[:, order], weights=state.weights[order])

    def values(self, state: Features) -> Values:
        weights = state.weights / self._gain(state.own)[:, None]
        is_on = state.loadings != 0
        slab = {self.slab: jnp.where(is_on, state.loadings, state.unused_slab)} if self.slab else {}
        linear = {
            self.name: as_float(is_on),
            self.weights: weights.T if self.has_features_last else weights,
        }
        return linear | slab | state.own

    def draws(self, state: Features) -> Values:
        imputed = (
            {f"{self.observed}_imputed": self.laid(state.completed)} if self.stores_imputed else {}
        )
        count = {f"{self.name}_num_features": count_features(state.loadings)}
        return self.values(state) | imputed | count

    def moves(self) -> tuple[Move, ...]:
        further: list[Any] = [intercept] if self.intercept else []
        if self.noise or self.feature_scales:
            further.append(own_scales)
        return (
            Move("missing_entries", missing_entries),
            Move("entries", entries),
            Move("births_and_deaths", births_and_deaths),
            *(Move(step.__name__, step) for step in further),
        )

    def completions(self) -> tuple[Move, ...]:
        return (Move("unused_weights", unused_weights),)

    def conclusions(self) -> tuple[Move, ...]:
        return (Move("imputation", missing_entries),) * self.stores_imputed
