"""Groups that each choose one of a hierarchy's measures, and so cluster by their distributions.

This is the common atoms model of Denti, Camerlenghi, Guindani and Mira (2023). Given the choices it is
an ordinary hierarchy. A group's choice is drawn with its rows' labels summed out, and then the labels.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import CategoricalLogits, CategoricalProbs

from numpyro_levy._arrays import HIGHEST, float_info, is_traced, take
from numpyro_levy.clustering.hierarchy import HierarchicalWeights
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.core.owners import SEVERAL, find_owners
from numpyro_levy.distributions.wrappers import unwrap
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Context, Declined, Info, Move, Terms, changed_share
from numpyro_levy.infer.model import Snapshot, Values, is_scaled
from numpyro_levy.infer.reading import Reading
from numpyro_levy.mixtures.block import MixtureBlock
from numpyro_levy.mixtures.observed import ObservedMixture
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.special.sums import cluster_sums


class Choices(NamedTuple):
    # Options by groups.
    log_prior: Array
    # Each unit's measure, given all groups' choices along one axis.
    members: Callable[[Array], Array]
    # The group on whose choice each unit's measure depends.
    owners: Any


def choosing_site(reading: Reading, parts: list[ObservedMixture]) -> str | None:
    """The one categorical site on which the rows' measures depend, if there is one."""
    if not any(is_traced(part.members) for part in parts):
        return None
    categorical = [
        name
        for name, site in reading.latents.items()
        if type(unwrap(site["fn"])) in (CategoricalProbs, CategoricalLogits) and not is_scaled(site)
    ]
    if not categorical:
        return None

    def members(snapshot: Snapshot) -> dict[str, Any]:
        return {"": [ObservedMixture(snapshot.sites[x.name], x.num_units).members for x in parts]}

    sources = reading.sources(members)[""]
    return next((name for name in categorical if sources == {name}), None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChosenWeights(HierarchicalWeights):
    def expected_sizes(self, state: State, problem: Problem) -> Array:
        """The most that any choices would give, since those change while the movable slots stay."""
        shares = jax.nn.softmax(state.weights.levels[-1].log_jumps)[:, :-1]
        return len(state.labels) * shares.max(0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NestedBlock(MixtureBlock):
    """Its state's `latent` holds the choices."""

    weights: ChosenWeights
    choice: str

    @classmethod
    def offered(cls, reading: Reading, choice: str, fields: dict[str, Any]) -> "NestedBlock":
        reason = f'{fields["reason"]}, and "{choice}" chooses its measures'
        fields = {**fields, "reason": reason, "vouched": (*fields["vouched"], choice)}
        fields["weights"] = ChosenWeights(**vars(fields["weights"]))
        block = cls(**fields, choice=choice)
        is_shared = (block.choices_in(reading.snapshot).owners == SEVERAL).any()
        if not is_traced(is_shared) and is_shared:
            raise Declined(f'the measure of a row depends on several elements of "{choice}"')
        return block

    def choices_in(self, snapshot: Snapshot) -> Choices:
        site = snapshot.sites[self.choice]
        latents = snapshot.values(snapshot.latents())
        value = jnp.asarray(site["value"])
        law = unwrap(site["fn"])

        def members(chosen: Array, latents: Values) -> Array:
            sites = snapshot.model.run(latents | {self.choice: chosen.reshape(value.shape)}).sites
            return jnp.concatenate([part.members for part in self.parts(sites)])

        log_prior = jnp.broadcast_to(law.logits, (*value.shape, law.logits.shape[-1]))
        owners = find_owners(members, value.ravel(), latents)
        return Choices(log_prior.reshape(value.size, -1).T, lambda x: members(x, latents), owners)

    def has_bad_data(self, snapshot: Snapshot) -> Array:
        return super().has_bad_data(snapshot) | (self.choices_in(snapshot).owners == SEVERAL).any()

    def _choosing(self, snapshot: Snapshot, chosen: Array) -> Snapshot:
        return snapshot.model.run(snapshot.values(snapshot.latents()) | {self.choice: chosen})

    def log_density(self, snapshot: Snapshot, values: Values) -> Terms:
        return super().log_density(self._choosing(snapshot, values[self.choice]), values)

    def inspect(self, snapshot: Snapshot) -> dict[str, Any]:
        """At most, all groups choose one measure."""
        together = jnp.zeros_like(snapshot.sites[self.choice]["value"])
        return super().inspect(self._choosing(snapshot, together))

    def start(self, key: Array, snapshot: Snapshot) -> State:
        """Groups join more readily than they part, so they start as far apart as they can."""
        like = jnp.asarray(snapshot.sites[self.choice]["value"])
        num_options = len(self.choices_in(snapshot).log_prior)
        chosen = jnp.asarray(np.arange(like.size).reshape(like.shape) % num_options, like.dtype)
        return super().start(key, self._choosing(snapshot, chosen))._replace(latent=chosen)

    def values(self, state: State) -> Values:
        return super().values(state) | {self.choice: state.latent}

    def draws(self, state: State) -> Values:
        ordered = jnp.sort(state.latent.ravel())
        count = 1 + jnp.sum(ordered[1:] != ordered[:-1], dtype=jnp.int32)
        return super().draws(state) | {f"{self.choice}_num_clusters": count}

    def data(self, state: State, context: Context) -> Problem:
        return super().data(state, context)._replace(context=self.choices_in(context.snapshot))

    def seen_from(self, problem: Problem, state: State) -> Problem:
        problem = super().seen_from(problem, state)
        if problem.context is None:  # Its snapshot already holds the state's choices.
            return problem
        return problem._replace(members=lambda _: problem.context.members(state.latent.ravel()))

    def marginal(self, state: State, now: Snapshot) -> Callable[[Snapshot], Array]:
        of_hierarchy = super().marginal(state, now)
        return lambda snapshot: of_hierarchy(snapshot) + snapshot.log_prob([self.choice])

    def completions(self) -> tuple[Move, ...]:
        moves = list(super().completions())
        place = [move.name for move in moves].index("blocked_labels")
        choose, regroup = self.bind(Move("choices", self._choose), Move("group_u", self._regroup))
        return (*moves[:place], choose, moves[place], regroup, *moves[place + 1 :])

    def _regroup(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        return self.weights.regrouped(key, state, problem), Info()

    def _choose(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """It sums over the very slots among which the labels move next. Rows in other slots stay."""
        choices = problem.context
        priorities = self.labels.priorities(state, problem, self.weights)
        ranked, active = lax.top_k(priorities, problem.capacity.num_active)
        is_active = jnp.zeros(state.num_slots, bool).at[active].set(ranked > -jnp.inf)
        is_movable = is_active[state.labels] & (state.labels >= 0)
        log_shares = jax.nn.log_softmax(state.weights.levels[-1].log_jumps)
        shares = jnp.where(is_active, jnp.exp(log_shares[:, :-1]), 0.0)
        size = math.gcd(len(active), policy.SLOTS_AT_A_TIME) if self.labels.streams else len(active)

        def add_batch(batch: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            """Measures by rows, relative to each row's best atom so far."""
            sums, old_best = totals
            slots = active.reshape(-1, size)[batch]
            fits = problem.rows.log_kernel(take(state.atoms.values, slots))
            fits = jnp.where(is_active[slots, None], fits, -jnp.inf)
            best = jnp.maximum(fits.max(0), old_best)
            added = jnp.matmul(shares[:, slots], jnp.exp(fits - best), precision=HIGHEST)
            return sums * jnp.exp(old_best - best) + added, best

        num_rows = len(state.labels)
        first = (jnp.zeros((len(shares), num_rows)), jnp.full(num_rows, -1e30))
        sums = lax.fori_loop(0, -(-is_active.sum() // size), add_batch, first)[0]
        log_sums = jnp.log(jnp.maximum(sums, float_info().tiny))

        def log_groups(option: Array) -> Array:
            members = choices.members(jnp.full(state.latent.size, option, state.latent.dtype))
            summed = log_sums[members, jnp.arange(num_rows)]
            staying = jnp.where(state.labels < 0, 0.0, log_shares[members, state.labels])
            each = jnp.where(is_movable, summed, staying)
            return cluster_sums(each, jnp.asarray(choices.owners), state.latent.size)

        logits = choices.log_prior + jax.vmap(log_groups)(jnp.arange(len(choices.log_prior)))
        chosen = choose_rows(key, logits).astype(state.latent.dtype).reshape(state.latent.shape)
        return state._replace(latent=chosen), Info(changed_share(state.latent, chosen))
