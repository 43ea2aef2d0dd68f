"""The blocks of a latent `IndianBuffet`: one for the linear-Gaussian model, two for any other."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.random import split
from jax.scipy.special import gammaln
from numpyro.distributions import Normal

from numpyro_levy._arrays import as_float, is_traced
from numpyro_levy._checks import finite_data
from numpyro_levy.core.request import is_measure_site
from numpyro_levy.distributions.wrappers import unmask, unwrap
from numpyro_levy.features import linear_gaussian as linear
from numpyro_levy.features.indian_buffet import IndianBuffet
from numpyro_levy.features.linear_gaussian import Problem, count_features, dot
from numpyro_levy.infer.block import (
    Block,
    Context,
    Declined,
    Info,
    Move,
    Options,
    changed_share,
    offers,
)
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.random.bits import open_uniform, standard_normal

# Whole features change more slowly than entries do, so a sweep tries these moves several times.
BIRTHS_PER_SWEEP = 2
RECOMBINATIONS_PER_BIRTH = 4


def _overflow_message(name: str, room: int) -> str:
    return (
        f'CRMGibbs ran out of room for the features of "{name}" (max_features = {room}), so the '
        "draws are not from the posterior. Raise max_features in the model's IndianBuffet."
    )


class Features(NamedTuple):
    matrix: Array
    weights: Array
    # The data, with the missing entries imputed.
    completed: Array


class Data(NamedTuple):
    # Its noise is that of the tempered likelihood, and its y may have gaps.
    problem: Problem
    present: Array
    # The power to which the model raises the likelihood.
    power: Array

    def complete(self, state: Features) -> Problem:
        return self.problem._replace(y=state.completed)


def missing_entries(key: Array, state: Features, data: Data) -> tuple[Features, Info]:
    """Each masked entry from Normal((Z A)_ij, noise)."""
    noise = data.problem.noise * standard_normal(key, state.completed.shape)
    guess = dot(state.matrix, state.weights) + noise
    return state._replace(completed=jnp.where(data.present, data.problem.y, guess)), Info()


def entries(key: Array, state: Features, data: Data) -> tuple[Features, Info]:
    """The entries of Z given the weights, two columns at a time."""
    matrix = linear.update_entries(key, data.complete(state), state.matrix, state.weights)
    return state._replace(matrix=matrix), Info(changed_share(state.matrix, matrix))


def births_and_deaths(key: Array, state: Features, data: Data) -> tuple[Features, Info]:
    """Metropolis-Hastings steps that add, drop and recombine columns, with the weights integrated out."""
    problem = data.complete(state)

    def attempt(carry: tuple[Array, Array], key: Array) -> tuple[tuple, Info]:
        birth_key, recombination_key = split(key)
        matrix, log_score, overflow = linear.birth_or_death(birth_key, problem, *carry)
        changed = count_features(matrix) != count_features(carry[0])
        return lax.scan(
            lambda carry, key: (linear.recombine(key, problem, *carry), None),
            (matrix, log_score),
            split(recombination_key, RECOMBINATIONS_PER_BIRTH),
        )[0], Info(changed, overflow)

    start = (state.matrix, problem.log_score(state.matrix))
    (matrix, _), info = lax.scan(attempt, start, split(key, BIRTHS_PER_SWEEP))
    return state._replace(matrix=matrix), Info(as_float(info.rate).mean(), info.overflow.any())


def weights(key: Array, state: Features, data: Data) -> tuple[Features, Info]:
    """The weights from their normal posterior given Z."""
    return state._replace(
        weights=linear.draw_weights(key, data.complete(state), state.matrix)
    ), Info()


def unused_weights(key: Array, state: Features, data: Data) -> tuple[Features, Info]:
    """The weights of the empty columns from their prior, whose scale may just have moved."""
    fresh = data.problem.weight_scale * standard_normal(key, state.weights.shape)
    is_used = state.matrix.any(0)[:, None]
    return state._replace(weights=jnp.where(is_used, state.weights, fresh)), Info()


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearGaussianBlock(Block):
    """Its terms are the buffet, the weights and the data, in that order."""

    stores_imputed: bool

    def read(self, snapshot: Snapshot) -> Data:
        buffet, prior, site = (snapshot.sites[name] for name in self.terms)
        law, present = unmask(site["fn"])
        y = as_float(site["value"])
        present = jnp.broadcast_to(True if present is None else present, y.shape)
        noise, scale, power = (
            as_float(x).reshape(-1)[0]
            for x in (
                law.scale,
                unwrap(prior["fn"]).scale,
                1 if site["scale"] is None else site["scale"],
            )
        )
        y, levy = jnp.where(present, y, 0.0), unwrap(buffet["fn"]).levy
        return Data(Problem(levy, y, noise / jnp.sqrt(power), scale), present, power)

    def data(self, state: Features, context: Context) -> Data:
        return self.read(context.snapshot)

    @staticmethod
    def _log_normals(
        data: Data, squares: tuple[Array, Array], counts: tuple[Array, Array | int]
    ) -> Array:
        """From the sums of squares and the numbers of the residuals and of the weights."""
        _, _, noise, scale = data.problem
        tempering = (data.power - 1) * data.present.sum() * jnp.log(noise)
        logs = tempering + counts[0] * jnp.log(noise) + counts[1] * jnp.log(scale)
        return -logs - (squares[0] / noise**2 + squares[1] / scale**2) / 2

    def log_density(self, snapshot: Snapshot, values: Values) -> Array:
        data, (matrix, weights) = self.read(snapshot), (values[name] for name in self.sites)
        residuals = jnp.where(data.present, data.problem.y - dot(matrix, weights), 0.0)
        squares = (residuals**2).sum(), (weights**2).sum()
        return self._log_normals(data, squares, (data.present.sum(), weights.size))

    def marginal(self, state: Features, now: Snapshot) -> Callable[[Snapshot], Array]:
        is_used = state.matrix.any(0)[:, None] & jnp.ones_like(state.weights, bool)
        residuals = state.completed - dot(state.matrix, state.weights)
        squares = (residuals**2).sum(), (is_used * state.weights**2).sum()
        counts = (as_float(residuals.size), is_used.sum())
        return lambda snapshot: (
            snapshot.log_prob([self.name]) + self._log_normals(self.read(snapshot), squares, counts)
        )

    def start(self, key: Array, snapshot: Snapshot) -> Features:
        return Features(
            *(jnp.zeros(jnp.shape(snapshot.sites[name]["value"])) for name in self.terms)
        )

    def values(self, state: Features) -> Values:
        return dict(zip(self.sites, (state.matrix, state.weights), strict=True))

    def draws(self, state: Features) -> Values:
        imputed = {f"{self.terms[-1]}_imputed": state.completed} if self.stores_imputed else {}
        count = {f"{self.name}_num_features": count_features(state.matrix)}
        return self.values(state) | imputed | count

    def moves(self) -> tuple[Move, ...]:
        steps = (missing_entries, entries, births_and_deaths, weights)
        return tuple(Move(step.__name__, step) for step in steps)

    def completions(self) -> tuple[Move, ...]:
        return (Move("unused_weights", unused_weights),)


def offer_linear_gaussian(name: str, reading: Reading, options: Options) -> Block | None:
    if name not in reading.latents:
        return None
    buffet, children = reading.sites[name], reading.children([name])
    unlike = Declined(
        f'the data are not "{name}" @ weights plus normal noise of one scale, with centred normal '
        "weights of one scale"
    )
    is_plain = type(unwrap(buffet["fn"])) is IndianBuffet and not is_scaled(buffet)
    is_plain = is_plain and unwrap(buffet["fn"]).effort is None
    if not is_plain or jnp.ndim(buffet["value"]) != 2 or len(children) != 1:
        raise unlike
    (rows, room), site = jnp.shape(buffet["value"]), reading.sites[children[0]]
    (law, present), shape = unmask(site["fn"]), np.shape(site["value"])
    candidates = [
        other
        for other in sorted(reading.parents[site["name"]] & set(reading.latents))
        if other != name
        and jnp.shape(reading.sites[other]["value"]) == (room, *shape[1:])
        and type(unwrap(reading.sites[other]["fn"])) is Normal
    ]
    if not (
        site["is_observed"]
        and type(law) is Normal
        and len(shape) == 2
        and shape[0] == rows
        and candidates
    ):
        raise unlike
    if not is_traced((present, site["value"])):
        seen = np.where(True if present is None else present, site["value"], 0.0)
        finite_data(f"{site['name']} (mask the missing entries)", seen)
    has_placeholder = f"{site['name'].removesuffix('_observed')}_unobserved" in reading.sites
    return LinearGaussianBlock(
        name=name,
        sites=(name, candidates[0]),
        terms=(name, candidates[0], site["name"]),
        vouched=(name,),
        reason=f'"{site["name"]}" is "{name}" @ "{candidates[0]}" plus normal noise',
        is_guess=True,
        sweeps=options.sweeps_for(rows),
        overflow_message=_overflow_message(name, room),
        stores_imputed=present is not None and not has_placeholder,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlipBlock(Block):
    """One entry at a time under the model's own density, whatever that is.

    The chain's columns stay in place, the empty ones too. The buffet's law puts the others first, so
    the model is shown them in that order, unless it treats all columns alike.
    """

    is_exchangeable: bool
    # For the check of that: all the sample sites, and those whose values can be exchanged.
    all_sites: tuple[str, ...]
    free_sites: tuple[str, ...]

    @property
    def checked(self) -> tuple[str, ...]:
        return self.all_sites * self.is_exchangeable

    def log_density(self, snapshot: Snapshot, values: Values) -> Array:
        """The model's own, with the columns exchanged in the buffet and in every site of their length."""
        room = values[self.name].shape[-1]

        def exchange(value: Array) -> Array:
            axes = [axis for axis, size in enumerate(jnp.shape(value)) if size == room]
            return jnp.roll(value, 1, axes[0]) if axes else value

        others = jax.tree.map(exchange, snapshot.values(self.free_sites))
        exchanged = snapshot.model.run(others | {self.name: jnp.roll(values[self.name], 1, -1)})
        return exchanged.log_prob(self.checked)

    def start(self, key: Array, snapshot: Snapshot) -> Array:
        # Weights drawn from their prior rarely fit, so the chain starts with features to shape.
        shape = jnp.shape(snapshot.sites[self.name]["value"])
        is_open = np.arange(shape[-1]) < (shape[-1] + 1) // 2
        return as_float((open_uniform(key, shape) < 0.4) & is_open)

    def values(self, state: Array) -> Values:
        if self.is_exchangeable:
            return {self.name: state}
        order = jnp.argsort(~state.any(-2, keepdims=True), axis=-1)
        return {self.name: jnp.take_along_axis(state, order, axis=-1)}

    def draws(self, state: Array) -> Values:
        return self.values(state) | {f"{self.name}_num_features": count_features(state)}

    def data(self, state: Array, context: Context) -> Callable[[Array], Array]:
        def log_density(matrix: Array) -> Array:
            # A matrix with K features is spread evenly over the choices of their K columns.
            used = count_features(matrix)
            log_choices = -gammaln(used + 1.0) - gammaln(matrix.shape[-1] - used + 1.0)
            return context.log_rest(self.values(matrix)) - log_choices.sum()

        return log_density

    def moves(self) -> tuple[Move, ...]:
        return (Move("flips", flips),)


def flips(key: Array, matrix: Array, log_density: Callable[[Array], Array]) -> tuple[Array, Info]:
    """Each entry in turn from its full conditional, column by column."""

    def flip(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (columns, current), (index, uniform) = carry, inputs
        proposed = columns.at[index].set(1 - columns[index])
        changed = log_density(as_matrix(proposed))
        accepted = (uniform < jax.nn.sigmoid(changed - current)) | (current == -jnp.inf)
        return (jnp.where(accepted, proposed, columns), jnp.where(accepted, changed, current)), None

    def as_matrix(columns: Array) -> Array:
        return columns.reshape(matrix.mT.shape).mT

    inputs = (jnp.arange(matrix.size), open_uniform(key, (matrix.size,)))
    moved = as_matrix(lax.scan(flip, (matrix.mT.reshape(-1), log_density(matrix)), inputs)[0][0])
    return moved, Info(
        changed_share(matrix, moved), jnp.any(count_features(moved) == matrix.shape[-1])
    )


def offer_flips(
    name: str, reading: Reading, options: Options, is_exchangeable: bool
) -> Block | None:
    if name not in reading.latents:
        return None
    if type(unmask(reading.sites[name]["fn"])[0]) is not IndianBuffet:
        raise Declined(f'"{name}" wraps its buffet in another distribution')
    order = "treats all its columns alike" if is_exchangeable else "is shown its features first"
    return FlipBlock(
        name=name,
        sites=(name,),
        terms=(),
        reason=f"single entries can change under any density, and the model {order}",
        is_open=True,
        is_guess=is_exchangeable,
        sweeps=options.sweeps or 1,
        overflow_message=_overflow_message(name, jnp.shape(reading.sites[name]["value"])[-1]),
        is_exchangeable=is_exchangeable,
        all_sites=tuple(
            n
            for n, site in reading.sites.items()
            if not is_measure_site(site) and n not in reading.forward
        ),
        free_sites=tuple(n for n in (*reading.latents, *sorted(reading.foreign)) if n != name),
    )


@offers.register(IndianBuffet)
def _offers(_: IndianBuffet) -> tuple[Callable[..., Any], ...]:
    flips = (partial(offer_flips, is_exchangeable=flag) for flag in (True, False))
    return (offer_linear_gaussian, *flips)
