"""Samplers for a latent `IndianBuffet`: one for the linear-Gaussian model, one for any likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.random import fold_in, split
from numpyro.distributions import MaskedDistribution, Normal

from numpyro_levy._arrays import PyTree, as_float
from numpyro_levy._checks import finite_data
from numpyro_levy.distributions.atoms import unwrap
from numpyro_levy.distributions.indian_buffet import IndianBuffet, log_column_rate
from numpyro_levy.distributions.observed_mixture import innermost
from numpyro_levy.infer.features.linear_gaussian import (
    Problem,
    birth_or_death,
    count_features,
    dot,
    draw_weights,
    recombine,
    update_entries,
)
from numpyro_levy.infer.model_view import ModelView, Site, Snapshot, UnsupportedModel
from numpyro_levy.infer.sampler import Sampler, Setup, Step
from numpyro_levy.random.bits import open_uniform, to_normal

MOVE_ROUNDS = 2
RECOMBINATIONS = 4
SECOND_ROUTE = (
    'Give it the buffet alone, as in numpyro.infer.Gibbs([(CRMGibbs(model), ["{}"]), '
    "(NUTS(model), None)])."
)


def _latent(snapshot: Snapshot, foreign: set[str]) -> dict[str, Site]:
    return {
        n: site
        for n, site in snapshot.samples().items()
        if not site["is_observed"] and n not in foreign
    }


def _buffet_name(snapshot: Snapshot, foreign: set[str]) -> str | None:
    names = [
        name
        for name, site in _latent(snapshot, foreign).items()
        if isinstance(site["fn"], IndianBuffet)
    ]
    if names and (
        len(names) > 1 or snapshot.requests or snapshot.sites[names[0]]["fn"].batch_shape
    ):
        raise UnsupportedModel(
            "it has a latent IndianBuffet that is batched, or beside another or a crm."
        )
    return names[0] if names else None


def _overflow_message(room: int) -> str:
    return (
        f"CRMGibbs ran out of room for features (max_features = {room}), so the draws are not from "
        "the posterior. Raise max_features in the model's IndianBuffet."
    )


def _observed_mask(site: Site) -> Array:
    law = unwrap(site["fn"])
    return jnp.broadcast_to(
        law._mask if isinstance(law, MaskedDistribution) else True, jnp.shape(site["value"])
    )


class Features(NamedTuple):
    z: Array
    weights: Array
    y: Array  # with the missing entries imputed


class LinearGaussianSampler(Sampler):
    method = "conditional"

    @staticmethod
    def own_sites(snapshot: Snapshot, foreign: set[str]) -> list[str] | None:
        """The buffet, its weights, and the missing entries if `obs_mask` has made them a site."""
        name = _buffet_name(snapshot, foreign)
        if name is None:
            return None
        room, latent = snapshot.sites[name]["fn"].event_shape[1], _latent(snapshot, foreign)
        missing = [n for n in latent if n.endswith("_unobserved")]
        weights = [
            n
            for n, s in latent.items()
            if n not in (name, *missing) and jnp.shape(s["value"])[:1] == (room,)
        ]
        return [name, weights[0], *missing] if weights else None

    def __init__(self, setup: Setup, own: list[str]) -> None:
        self.name, self.weights_name, *self.missing_names = own
        sites = setup.snapshot.samples()
        unsupported = UnsupportedModel(
            f'it is not "{self.name}" @ "{self.weights_name}" plus normal noise of one scale, '
            f"with centred normal weights of one scale. {SECOND_ROUTE.format(self.name)}"
        )
        (rows, room), weights = sites[self.name]["fn"].event_shape, sites[self.weights_name]
        shape = (rows, *jnp.shape(weights["value"])[1:])
        observed = [
            n for n, s in sites.items() if s["is_observed"] and jnp.shape(s["value"]) == shape
        ]
        if (
            len(observed) != 1
            or len(shape) != 2
            or not all(
                type(innermost(sites[n]["fn"])) is Normal for n in (*observed, self.weights_name)
            )
        ):
            raise unsupported
        self.data_name, self.shape, self.room = observed[0], shape, room
        mask = np.asarray(_observed_mask(sites[self.data_name]))
        finite_data(
            f"{self.data_name} (mask the missing entries)",
            np.where(mask, sites[self.data_name]["value"], 0.0),
        )
        self.has_missing = isinstance(unwrap(sites[self.data_name]["fn"]), MaskedDistribution)

        # The structure is read off the model's values at a random point, and off what depends on what.
        rng = np.random.default_rng(0)
        probe = Features(
            as_float(rng.integers(2, size=(rows, room))),
            as_float(rng.normal(size=(room, shape[1]))),
            jnp.zeros(shape),
        )
        found = setup.view.at(setup.x, self.values(probe) | setup.others).sites
        data, prior = (
            innermost(found[self.data_name]["fn"]),
            innermost(found[self.weights_name]["fn"]),
        )

        def outputs(snapshot: Snapshot) -> dict[str, PyTree]:
            laws = [
                innermost(snapshot.sites[name]["fn"])
                for name in (self.data_name, self.weights_name)
            ]
            rest = (
                snapshot.log_density([*own, self.data_name]),
                [law.scale for law in laws],
                snapshot.sites[self.name]["fn"],
            )
            return {
                "rest": rest,
                "means": ([law.loc for law in laws], snapshot.sites[self.data_name]["value"]),
            }

        depends = setup.view.dependencies(setup.x, outputs, self.values(probe) | setup.others)
        is_product = np.allclose(data.loc, dot(probe.z, probe.weights), atol=1e-2) and not np.any(
            prior.loc
        )
        if (
            not is_product
            or np.ptp(data.scale)
            or np.ptp(prior.scale)
            or depends["rest"] & set(own)
            or depends["means"] - set(own)
        ):
            raise unsupported
        self.sweeps, self.overflow_message = setup.options.sweeps_for(rows), _overflow_message(room)

    def values(self, chain: Features) -> dict[str, Array]:
        return {self.name: chain.z, self.weights_name: chain.weights} | dict.fromkeys(
            self.missing_names, chain.y
        )

    def draws(self, chain: Features) -> dict[str, Array]:
        imputed = (
            {f"{self.data_name}_imputed": chain.y}
            if self.has_missing and not self.missing_names
            else {}
        )
        return self.values(chain) | imputed | {f"{self.name}_num_features": count_features(chain.z)}

    def start(self, key: Array, view: ModelView, x: Array) -> Features:
        return Features(
            jnp.zeros((self.shape[0], self.room)),
            jnp.zeros((self.room, self.shape[1])),
            jnp.zeros(self.shape),
        )

    def _problem(self, snapshot: Snapshot, y: Array) -> Problem:
        noise, scale = (
            as_float(innermost(snapshot.sites[n]["fn"]).scale).reshape(-1)[0]
            for n in (self.data_name, self.weights_name)
        )
        return Problem(snapshot.sites[self.name]["fn"].levy, y, noise, scale)

    def sweep(
        self, key: Array, chain: Features, x: Array, view: ModelView, iteration: Array
    ) -> Step:
        impute_key, entry_key, move_key, hyper_key, weight_key = split(key, 5)
        snapshot = view.at(x, self.values(chain))
        site = snapshot.sites[self.data_name]
        problem = self._problem(snapshot, as_float(site["value"]))
        if self.has_missing:
            guess = dot(chain.z, chain.weights) + problem.noise * to_normal(
                open_uniform(impute_key, self.shape)
            )
            problem = problem._replace(y=jnp.where(_observed_mask(site), problem.y, guess))
        z = update_entries(entry_key, problem, chain.z, chain.weights)

        def move(round_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            keys = split(fold_in(move_key, round_), RECOMBINATIONS + 1)
            z, log_score, overflow = birth_or_death(keys[0], problem, *state[:2])
            z, log_score = lax.scan(
                lambda s, key: (recombine(key, problem, *s), None), (z, log_score), keys[1:]
            )[0]
            return z, log_score, overflow | state[2]

        z, _, overflow = lax.fori_loop(
            0, MOVE_ROUNDS, move, (z, problem.log_score(z), jnp.array(False))
        )
        chain = Features(z, draw_weights(weight_key, problem, z), problem.y)
        if view.layout:
            active = z.any(0)[:, None]
            squares = (
                jnp.sum((chain.y - dot(z, chain.weights)) ** 2),
                jnp.sum(active * chain.weights**2),
            )

            def log_target(snapshot: Snapshot) -> Array:
                _, _, noise, scale = self._problem(snapshot, chain.y)
                normals = chain.y.size * jnp.log(noise) + active.sum() * self.shape[1] * jnp.log(
                    scale
                )
                normals += (squares[0] / noise**2 + squares[1] / scale**2) / 2
                return (
                    snapshot.log_density([self.weights_name, self.data_name, *self.missing_names])
                    - normals
                )

            x = view.update(hyper_key, x, log_target, self.values(chain))
            # The unused weights were integrated out, and follow their prior's new scale.
            change = (
                self._problem(view.at(x, self.values(chain)), chain.y).weight_scale
                / problem.weight_scale
            )
            chain = chain._replace(weights=chain.weights * jnp.where(active, 1.0, change))
        return Step(chain, x, overflow)


class BuffetSampler(Sampler):
    """One entry at a time under the model's own density, which must treat all columns alike.

    Other blocks hold each column's parameters, so columns stay in place, the empty ones too.
    """

    method = "conditional"

    @staticmethod
    def own_sites(snapshot: Snapshot, foreign: set[str]) -> list[str] | None:
        name = _buffet_name(snapshot, foreign)
        return None if name is None else [name]

    def __init__(self, setup: Setup, own: list[str]) -> None:
        (self.name,) = own
        self.shape = setup.snapshot.sites[self.name]["fn"].event_shape
        self.sweeps, self.overflow_message = (
            setup.options.sweeps or 1,
            _overflow_message(self.shape[1]),
        )

    def values(self, chain: Array) -> dict[str, Array]:
        return {self.name: chain}

    def draws(self, chain: Array) -> dict[str, Array]:
        return {self.name: chain, f"{self.name}_num_features": count_features(chain)}

    def start(self, key: Array, view: ModelView, x: Array) -> Array:
        # Weights drawn from their prior rarely fit, so the chain starts with features to shape.
        return as_float(
            (open_uniform(key, self.shape) < 0.4)
            & (np.arange(self.shape[1]) < (self.shape[1] + 1) // 2)
        )

    def sweep(self, key: Array, chain: Array, x: Array, view: ModelView, iteration: Array) -> Step:
        entry_key, hyper_key = split(key)
        (rows, room), levy = self.shape, view.at(x, self.values(chain)).sites[self.name]["fn"].levy

        def log_likelihood(z: Array) -> Array:
            return as_float(view.at(x, self.values(z)).log_density([self.name]))

        def flip(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
            (z, current), (k, i) = state, jnp.divmod(inputs[0], rows)
            sizes = z.sum(0)
            others = sizes[k] - z[i, k]
            shared = jnp.log(
                (others - levy.discount) / (rows - others - 1 + levy.concentration + levy.discount)
            )
            # A new feature could have taken any of the empty columns.
            fresh = log_column_rate(levy, 1.0, rows) - jnp.log(jnp.sum(sizes == 0) + z[i, k])
            proposed = z.at[i, k].set(1 - z[i, k])
            changed = log_likelihood(proposed)
            accepted = inputs[1] < jax.nn.sigmoid(
                changed - current + (1 - 2 * z[i, k]) * jnp.where(others > 0, shared, fresh)
            )
            return (jnp.where(accepted, proposed, z), jnp.where(accepted, changed, current)), None

        z = lax.scan(
            flip,
            (chain, log_likelihood(chain)),
            (jnp.arange(rows * room), open_uniform(entry_key, (rows * room,))),
        )[0][0]
        x = view.update(hyper_key, x, lambda snapshot: snapshot.log_density([]), self.values(z))
        return Step(z, x, count_features(z) == room)
