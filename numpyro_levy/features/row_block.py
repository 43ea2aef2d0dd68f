"""The block of a buffet under any likelihood in which the rows are independent.

Its moves evaluate the model's own terms. A column is redrawn in all rows at once, and so is each
feature's value in all entries of a site that has one for each feature.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions.transforms import biject_to

from numpyro_levy._arrays import Numeric, as_float, is_traced, select
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.core.units import Units, log_elements
from numpyro_levy.distributions.pointwise import is_proper
from numpyro_levy.distributions.wrappers import laws_in, unmask, unwrap
from numpyro_levy.features.flip_block import FlipBlock, offer_flips
from numpyro_levy.features.indian_buffet import log_column_rate
from numpyro_levy.features.linear_gaussian import count_features
from numpyro_levy.infer.block import Block, Context, Declined, Info, Move, Options, changed_share
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.basic import choose_rows, log_beta_pair
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.random.slice import slice_step

# What a row may hold in a pair of columns.
OPTIONS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
# The steps that fit a proposal's feature probabilities to the rows.
FITTING_STEPS = 4
# A feature of one row is rarely the one that is chosen to die, so a sweep tries several times.
BIRTHS_PER_SWEEP = 3
# In a site's real coordinate, for a feature that one row has. It narrows with the root of that number.
SLICE_WIDTH = 8.0
# Early in the warm-up, every few sweeps try a changed set of features for this many rounds.
SEARCH_SHARE, SEARCH_PERIOD, SEARCH_ROUNDS = 0.8, 3, 4


class FeatureSite(NamedTuple):
    """A continuous site with independent entries, and its axis along the features."""

    name: str
    axis: int


class _Model(NamedTuple):
    """The model's terms as functions of the block's state, which is its sites' values."""

    block: "RowBlock"
    snapshot: Snapshot
    is_searching: Numeric = False

    @property
    def levy(self) -> Any:
        return unwrap(self.snapshot.sites[self.block.name]["fn"]).levy

    def _units(
        self, state: Values, names: tuple[str, ...], place: Callable[[Array], Values], like: Array
    ) -> Units:
        def log_terms(by_unit: Array, latents: Values) -> Array:
            sites = self.snapshot.model.run(latents | place(by_unit)).sites
            return jnp.concatenate([log_elements(sites[name]).ravel() for name in names])

        others = self.snapshot.values([*self.snapshot.latents(), *self.snapshot.model.foreign])
        return Units.of(log_terms, like, others | state)

    def rows(self, state: Values) -> Units:
        name = self.block.name
        return self._units(state, self.block.readers, lambda z: {name: z}, state[name])

    def entries(self, state: Values, site: FeatureSite) -> Units:
        """Each unit holds one entry of every feature. The site's own prior is among the terms."""
        like = state[site.name]
        names = (site.name, *self.block.readers)
        return self._units(
            state, names, lambda x: {site.name: _from_table(x, site, like)}, _as_table(like, site)
        )

    def log_joint(self, state: Values) -> Array:
        """Of the data, and of the features that are in use."""
        z = state[self.block.name]
        now = self.snapshot
        sites = now.model.run(now.values(now.latents()) | state).sites
        each = _log_rates(self.levy, z.T)
        for site in self.block.feature_sites:
            each += _as_table(log_elements(sites[site.name]), site).sum(0)
        total = sum(log_elements(sites[name]).sum() for name in self.block.readers)
        return total + jnp.where(z.any(0), each, 0.0).sum()


def _as_table(value: Array, site: FeatureSite) -> Array:
    """Entries by features."""
    return jnp.moveaxis(value, site.axis, -1).reshape(-1, value.shape[site.axis])


def _from_table(table: Array, site: FeatureSite, like: Array) -> Array:
    return jnp.moveaxis(table.reshape(jnp.moveaxis(like, site.axis, -1).shape), -1, site.axis)


def _log_rates(levy: Any, columns: Array) -> Array:
    return log_column_rate(levy, jnp.maximum(columns.sum(-1), 1), columns.shape[-1])


def _option_fits(rows: Units, z: Array, pair: Array) -> Array:
    """Options by rows. A place past the last column stands for no column."""
    fits = lax.map(lambda x: rows.log_each(z.at[:, pair].set(x, mode="drop")), as_float(OPTIONS))
    is_absent = (OPTIONS * (pair == z.shape[1])).any(1)
    return jnp.where(is_absent[:, None], -jnp.inf, jnp.maximum(fits, -1e30))


def _in_use(z: Array) -> Array:
    """The columns, with the non-empty ones first."""
    return jnp.argsort(~z.any(0)).astype(jnp.int32)


def _columns(key: Array, state: Values, model: _Model) -> Values:
    """Each column with a random other, given their probabilities. Emptying one is left to the deaths."""
    z = state[model.block.name]
    levy = model.levy
    rows = model.rows(state)
    size, room = z.shape
    order = _in_use(z)
    count = count_features(z)
    chance_key, partner_key, entry_key = split(key, 3)
    sizes = jnp.maximum(z.sum(0), 1)
    log_on, log_off = log_beta_pair(
        chance_key,
        sizes - levy.discount,
        size - sizes + levy.concentration + levy.discount,
        (room,),
    )
    log_odds = jnp.append(log_on - log_off, 0.0)
    steps = (open_uniform(partner_key, (room,)) * (count - 1)).astype(jnp.int32)

    def update(rank: Array, z: Array) -> Array:
        partner = jnp.where(count > 1, order[(rank + steps[rank] + 1) % count], room)
        pair = jnp.stack([order[rank], partner])
        logits = _option_fits(rows, z, pair) + (OPTIONS * log_odds[pair]).sum(1, keepdims=True)
        drawn = as_float(OPTIONS)[choose_rows(fold_in(entry_key, rank), logits)]
        is_kept = (drawn.any(0) | (pair == room)).all()
        return jnp.where(is_kept, z.at[:, pair].set(drawn, mode="drop"), z)

    return state | {model.block.name: lax.fori_loop(jnp.int32(0), count, update, z)}


def _values(key: Array, state: Values, model: _Model, site: FeatureSite) -> Values:
    """Feature by feature, all entries of the site at once by slice sampling."""
    z = state[model.block.name]
    units = model.entries(state, site)
    order = _in_use(z)
    transform = biject_to(unwrap(model.snapshot.sites[site.name]["fn"]).support)
    widths = SLICE_WIDTH * jnp.minimum(2 / jnp.sqrt(jnp.maximum(z.sum(0), 1)), 1.0)

    def update(rank: Array, table: Array) -> Array:
        feature = order[rank]

        def log_density(point: Array) -> Array:
            value = transform(point)
            log_jacobian = transform.log_abs_det_jacobian(point, value)
            return units.log_each(table.at[:, feature].set(value)) + log_jacobian

        start = jnp.nan_to_num(transform.inv(table[:, feature]), posinf=30.0, neginf=-30.0)
        moved = slice_step(fold_in(key, rank), log_density, start, widths[feature])
        return table.at[:, feature].set(transform(moved))

    table = lax.fori_loop(
        jnp.int32(0), count_features(z), update, _as_table(state[site.name], site)
    )
    return state | {site.name: _from_table(table, site, state[site.name])}


def _unused_values(key: Array, state: Values, model: _Model) -> Values:
    """Those of the empty columns are proposed from their prior. The data may still read them."""
    is_used = state[model.block.name].any(0)
    proposed = dict(state)
    for number, site in enumerate(model.block.feature_sites):
        like = state[site.name]
        fresh = model.snapshot.sites[site.name]["fn"].sample(fold_in(key, number + 1))
        table = jnp.where(is_used, _as_table(like, site), _as_table(fresh.astype(like.dtype), site))
        proposed[site.name] = _from_table(table, site, like)
    log_ratio = model.log_joint(proposed) - model.log_joint(state)
    return select(jnp.log(open_uniform(key, ())) < log_ratio, proposed, state)


def _fitted(fits: Array, first_chance: Array) -> Array:
    """Each row's log probability of each option, once the columns' probabilities fit the rows."""

    def logits(chances: Array) -> Array:
        return jax.nn.log_softmax(
            fits + (OPTIONS * jax.scipy.special.logit(chances)).sum(1)[:, None], 0
        )

    def refit(_: Array, chances: Array) -> Array:
        return ((jnp.exp(logits(chances)).sum(1)[:, None] * OPTIONS).sum(0) + 0.5) / (
            fits.shape[1] + 1
        )

    return logits(lax.fori_loop(0, FITTING_STEPS, refit, jnp.stack([as_float(0.5), first_chance])))


def _birth_or_death(key: Array, state: Values, model: _Model) -> tuple[Values, Info]:
    """An empty column fills, or a column empties. Half the time another's rows are redrawn with it.

    That makes a split or a merge. Each proposal draws the rows given their fits, which both share.
    """
    z = state[model.block.name]
    choice_key, row_key = split(key)
    size, room = z.shape
    order = _in_use(z)
    count = count_features(z)
    kind, which, whose, start, test = open_uniform(choice_key, (5,))
    is_birth = kind < 0.5
    rank = jnp.where(is_birth, count + which * (room - count), which * count).astype(jnp.int32)
    num_others = count - ~is_birth
    other = (2 * whose * num_others).astype(jnp.int32)
    has_partner = other < num_others
    pair = jnp.stack([jnp.where(has_partner, order[other + (other >= rank)], room), order[rank]])

    fits = _option_fits(model.rows(state), z, pair)
    layouts = jnp.stack([jnp.where(OPTIONS[:, 1:] == 0, fits, -jnp.inf), fits])
    log_proposals = jax.vmap(_fitted, (0, None))(layouts, 0.5 * size**-start)
    present = (z.at[:, pair].get(mode="fill", fill_value=0) * np.array([1, 2])).sum(1).astype(int)
    drawn = choose_rows(row_key, jnp.where(is_birth, log_proposals[1], log_proposals[0]))
    smaller, larger = jnp.where(is_birth, present, drawn), jnp.where(is_birth, drawn, present)

    def log_weight(options: Array, log_proposal: Array, is_wanted: Array) -> Array:
        columns = as_float(OPTIONS)[options].T
        log_priors = jnp.where(columns.any(1), _log_rates(model.levy, columns), -jnp.inf)
        each = jnp.take_along_axis(fits - log_proposal, options[None], 0)
        return each.sum() + jnp.where(is_wanted, log_priors, 0.0).sum()

    log_birth = log_weight(larger, log_proposals[1], jnp.stack([has_partner, True]))
    log_birth -= log_weight(smaller, log_proposals[0], jnp.stack([has_partner, False]))
    log_birth -= jnp.log(num_others + 1.0)
    accepted = jnp.log(test) < jnp.where(is_birth, log_birth, -log_birth)
    accepted &= jnp.where(is_birth, count < room, count > 0)
    moved = jnp.where(accepted, z.at[:, pair].set(as_float(OPTIONS)[drawn], mode="drop"), z)
    return state | {model.block.name: moved}, Info(accepted, count_features(moved) == room)


def _births_and_deaths(key: Array, state: Values, model: _Model) -> tuple[Values, Info]:
    keys = split(key, BIRTHS_PER_SWEEP)
    state, info = lax.scan(lambda now, key: _birth_or_death(key, now, model), state, keys)
    return state, Info(as_float(info.rate).mean(), info.overflow.any())


def _shaken(key: Array, state: Values, model: _Model) -> Values:
    """A random feature is dropped, or one is added in the rows that fit worst, or both."""
    z = state[model.block.name]
    order = _in_use(z)
    count = count_features(z)
    kind, which, share = open_uniform(key, (3,))
    dropped = z.at[:, order[(which * count).astype(jnp.int32)]].set(0.0)
    z = jnp.where(kind < 2 / 3, dropped, z)
    fits = model.rows(state).log_each(z)
    is_worst = fits <= jnp.quantile(fits, 0.02 + 0.4 * share)
    can_add = (kind > 1 / 3) & (count < z.shape[1] - 1)
    return state | {
        model.block.name: jnp.where(can_add, z.at[:, order[-1]].set(as_float(is_worst)), z)
    }


def _features(key: Array, state: Values, model: _Model) -> tuple[Values, Info]:
    """The values, and then the columns. In the warm-up a shaken copy follows, and the better one stays.

    That search is not reversible, and no stored draw uses it.
    """

    def round_(number: Array, carry: tuple[Values, Values]) -> tuple[Values, Values]:
        current, kept = carry
        shake_key, column_key, value_key = split(fold_in(key, number), 3)
        current = lax.cond(number == 1, lambda: _shaken(shake_key, current, model), lambda: current)
        for place, site in enumerate(model.block.feature_sites):
            current = _values(fold_in(value_key, place), current, model, site)
        current = _columns(column_key, current, model)
        return current, select(number == 0, current, kept)

    tried, kept = lax.fori_loop(0, 1 + SEARCH_ROUNDS * model.is_searching, round_, (state, state))

    def better() -> Values:
        return select(model.log_joint(tried) > model.log_joint(kept), tried, kept)

    moved = lax.cond(model.is_searching, better, lambda: kept)
    return moved, Info(changed_share(state[model.block.name], moved[model.block.name]))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RowBlock(FlipBlock):
    readers: tuple[str, ...]
    feature_sites: tuple[FeatureSite, ...]

    def start(self, key: Array, snapshot: Snapshot) -> Values:
        """One feature in half of the rows, from which the warm-up's search adds more."""
        state = jax.tree.map(as_float, snapshot.values(self.sites))
        rows, room = state[self.name].shape
        is_on = (open_uniform(key, (rows, 1)) < 0.5) & (np.arange(room) == 0)
        return state | {self.name: as_float(is_on)}

    def moved_to(self, state: Values, values: Values) -> Values:
        return state | {name: as_float(values[name]) for name in state if name in values}

    def values(self, state: Values) -> Values:
        return state

    def draws(self, state: Values) -> Values:
        return state | {f"{self.name}_num_features": count_features(state[self.name])}

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        model = _Model(self, snapshot)
        state = jax.tree.map(as_float, snapshot.values(self.sites))
        units = [model.rows(state), *(model.entries(state, x) for x in self.feature_sites)]
        return super().has_bad_data(snapshot) | ~jnp.array([x.are_independent for x in units]).all()

    def data(self, state: Values, context: Context) -> _Model:
        is_early = context.iteration < SEARCH_SHARE * context.num_warmup
        return _Model(self, context.snapshot, is_early & (context.iteration % SEARCH_PERIOD == 0))

    def moves(self) -> tuple[Move, ...]:
        def refresh(key: Array, state: Values, model: _Model) -> tuple[Values, Info]:
            return _unused_values(key, state, model), Info()

        refreshing = [Move("unused_values", refresh)] if self.feature_sites else []
        return (
            Move("columns", _features),
            *refreshing,
            Move("births_and_deaths", _births_and_deaths),
        )


def _are_apart(units: Units) -> bool:
    """With traced indices the chain's own check decides."""
    return is_traced(units.are_independent) or bool(units.are_independent)


def offer_rows(name: str, reading: Reading, options: Options) -> Block | None:
    flips = offer_flips(name, reading, options, is_exchangeable=True)
    if flips is None:
        return None
    buffet = reading.sites[name]
    readers = tuple(reading.children([name]))
    law, present = unmask(buffet["fn"])
    is_plain = present is None and law.effort is None and not is_scaled(buffet)
    if not (is_plain and jnp.ndim(buffet["value"]) == 2 and readers):
        raise Declined(f'"{name}" is masked, scaled or in a plate, has efforts, or has no data')
    for site in (reading.sites[reader] for reader in readers):
        has_moves = any(hasattr(x, "offer_moves") for x in laws_in(site["fn"]))
        if has_moves or not site["is_observed"]:
            raise Declined(f'"{site["name"]}" depends on it, and is latent or has moves of its own')
    reason = f'each term of {list(readers)} reads one row of "{name}" at most'
    fields: dict[str, Any] = vars(flips) | {"reason": reason}
    block = RowBlock(**fields, readers=readers, feature_sites=())
    model = _Model(block, reading.snapshot)
    state = {name: as_float(buffet["value"])}
    if not _are_apart(model.rows(state)):
        raise Declined(f'the rows of "{name}" act on {list(readers)} together')

    room = law.event_shape[1]
    found = []
    for other, site in reading.latents.items():
        own, mask = unmask(site["fn"])
        shape = jnp.shape(site["value"])
        is_simple = not (own.event_shape or own.support.is_discrete or is_traced(own.support))
        is_simple &= mask is None and not (is_scaled(site) or is_measure_site(site))
        is_simple &= is_proper(site["fn"]) and other not in reading.taken
        children = set(reading.children([other]))
        if is_simple and room in shape and children and children <= set(readers):
            candidate = FeatureSite(other, shape.index(room))
            if _are_apart(model.entries(state | {other: as_float(site["value"])}, candidate)):
                found.append(candidate)
    sites = (name, *(site.name for site in found))
    return dataclasses.replace(block, sites=sites, feature_sites=tuple(found))
