"""Moves on a field's largest atoms with no allocation of points, so that counts of any size cost the same.

The atoms take turns. Each has a proposal of its own, all made at once, and its turn only compares the
likelihood at two sums of responses. The smallest jump sets the truncation, and has its own move.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import HIGHEST, PyTree, as_float, select, take
from numpyro_levy.core.request import Request
from numpyro_levy.distributions.exchangeable_jumps import log_dropped_means
from numpyro_levy.infer.block import Info
from numpyro_levy.random.bits import open_uniform, split, standard_normal
from numpyro_levy.special.sums import pick_rows

# A step is between these multiples of an atom's standard deviation if its points were known.
STEPS = (0.5, 5.0)
# The shares of proposals that come afresh: from the base, and from near the data.
FROM_BASE, FROM_DATA = 0.1, 0.15
# The data's places that a fresh atom can be put near.
ANCHORS = 32


class Sources(NamedTuple):
    atoms: PyTree
    log_jumps: Array
    # A function of the smallest jump, and of no use unless the remainder is kept.
    log_remainder: Array


class FieldData(NamedTuple):
    request: Request
    # One of the kinds in `responses` for each observed site.
    sites: list[Any]

    def locations(self, atoms: PyTree) -> Array:
        return self.sites[0].field.locations(atoms)

    def responses(self, atoms: PyTree) -> list[Array]:
        return [site.responses(self.locations(atoms)) for site in self.sites]

    def log_likelihood(self, totals: list[Array]) -> Any:
        return sum(site.log_likelihood(x) for site, x in zip(self.sites, totals, strict=True))

    def expected(self, responses: list[Array]) -> Any:
        return sum(site.expected(x) for site, x in zip(self.sites, responses, strict=True))

    def of_pool(self) -> list[Any]:
        """The responses to a remainder of 1."""
        if not self.request.keep:
            return [0.0] * len(self.sites)
        return [x.mean(0) for x in self.responses(self.request.base.pool())]


def log_remainder(request: Request, log_jumps: Array) -> Array:
    if not request.keep:
        return as_float(-jnp.inf)
    return as_float(
        log_dropped_means(request.levy, jnp.exp(request.levy.log_tail(log_jumps.min())))
    )


def log_jump_prior(request: Request, log_jumps: Array) -> Array:
    levy = request.levy
    return levy.log_intensity(log_jumps).sum() - jnp.exp(levy.log_tail(log_jumps.min()))


def _totals(state: Sources, responses: list[Array], of_pool: list[Any]) -> list[Array]:
    jumps, rest = jnp.exp(state.log_jumps), jnp.exp(state.log_remainder)
    return [
        jnp.matmul(jumps, x, precision=HIGHEST) + rest * y
        for x, y in zip(responses, of_pool, strict=True)
    ]


def placed(atoms: PyTree, locations: Array, growth: Any = 1.0) -> PyTree:
    """The atoms at other locations, and with their own scales grown."""
    if isinstance(atoms, dict):
        return {"location": placed(atoms["location"], locations), "scale": atoms["scale"] * growth}
    return locations.reshape(atoms.shape)


def anchors(key: Array, data: FieldData, size: int) -> Array:
    places, weights = data.sites[0].places()
    return places[pick_rows(open_uniform(key, (size,)), weights[:, None] + 1e-20)]


def _log_normal(offsets: Array, spreads: Array) -> Array:
    return (-((offsets / spreads) ** 2) / 2 - jnp.log(spreads * (2 * jnp.pi) ** 0.5)).sum(-1)


def _fresh(key: Array, data: FieldData, atoms: PyTree, is_near: Array) -> tuple[PyTree, Array]:
    """Atoms from the base, or with their locations near the data. Also the log ratio of the proposals."""
    base_key, anchor_key, noise_key = split(key, 3)
    base = data.request.base
    field = data.sites[0].field
    size = len(data.sites[0].field.low)
    drawn = as_tree(base.sample(base_key, is_near.shape))
    pivots = anchors(anchor_key, data, ANCHORS)
    own = pivots[(open_uniform(noise_key, is_near.shape, 1) * ANCHORS).astype(jnp.int32)]
    near = placed(
        drawn, own + field.scales(data.locations(drawn)) * standard_normal(noise_key, own.shape)
    )

    def log_proposal(atoms: PyTree) -> Array:
        locations = data.locations(atoms)
        around = _log_normal(locations[:, :size] - pivots[:, None], field.scales(locations))
        of_scale = base.parts["scale"].log_prob(atoms["scale"]) if isinstance(atoms, dict) else 0.0
        return jnp.where(is_near, jax.nn.logmeanexp(around, 0) + of_scale, base.log_prob(atoms))

    fresh = select(is_near & base.contains(near), near, select(is_near, atoms, drawn))
    return fresh, log_proposal(atoms) - log_proposal(fresh)


def as_tree(atoms: PyTree) -> PyTree:
    return jax.tree.map(as_float, atoms)


def atom_turns(key: Array, state: Sources, data: FieldData) -> tuple[Sources, Info]:
    """Metropolis-Hastings for each atom in turn: a new place, a new scale and jump, or a fresh atom."""
    choice_key, noise_key, fresh_key = split(key, 3)
    atoms, log_jumps, _ = state
    base, levy, field = data.request.base, data.request.levy, data.sites[0].field
    kind, reach, which, test = open_uniform(choice_key, (4, len(log_jumps)))
    is_fresh = kind < FROM_BASE + FROM_DATA
    locations = data.locations(atoms)
    size = len(field.low)
    moves_place = which < 0.5
    is_smallest = log_jumps == log_jumps.min()

    def spreads(responses: list[Array], log_jumps: Array) -> Array:
        counts = jnp.exp(log_jumps) * data.expected(responses)
        return STEPS[0] * (STEPS[1] / STEPS[0]) ** reach / jnp.sqrt(counts + 1)

    old = data.responses(atoms)
    noise = standard_normal(noise_key, (len(log_jumps), size + 2))
    spread = spreads(old, log_jumps)
    has_scale = jnp.full(len(log_jumps), isinstance(atoms, dict))
    is_moved = jnp.column_stack(
        [*[moves_place] * size, ~moves_place & has_scale, ~moves_place & ~is_smallest]
    )
    steps = jnp.where(is_moved & ~is_fresh[:, None], noise * spread[:, None], 0.0)
    growth = steps[:, size] / 2
    walked = placed(
        atoms, locations[:, :size] + field.scales(locations) * steps[:, :size], jnp.exp(growth)
    )
    fresh, fresh_ratio = _fresh(fresh_key, data, atoms, kind < FROM_DATA)
    proposed = select(is_fresh, fresh, walked)
    new_jumps = log_jumps + steps[:, -1]
    is_possible = base.contains(proposed) & (new_jumps >= log_jumps.min())
    proposed = select(is_possible, proposed, atoms)
    new = data.responses(proposed)
    shrinking = spread / spreads(new, new_jumps)
    back = is_moved * (jnp.log(shrinking)[:, None] - noise**2 * (shrinking[:, None] ** 2 - 1) / 2)
    log_ratio = jnp.where(is_fresh, fresh_ratio, back.sum(1) + growth)
    log_ratio += base.log_prob(proposed) - base.log_prob(atoms)
    log_ratio += levy.log_intensity(new_jumps) - levy.log_intensity(log_jumps)
    least_gains = jnp.where(is_possible, jnp.log(test) - log_ratio, jnp.inf)

    def turn(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        totals, current = carry
        changes, least_gain = inputs
        moved = jax.tree.map(jnp.add, totals, changes)
        found = data.log_likelihood(moved)
        accepted = found - current > least_gain
        return select(accepted, (moved, found), carry), accepted

    before, after = (jnp.exp(x)[:, None] for x in (log_jumps, new_jumps))
    changes = [after * x - before * y for x, y in zip(new, old, strict=True)]
    totals = _totals(state, old, data.of_pool())
    accepted = lax.scan(turn, (totals, data.log_likelihood(totals)), (changes, least_gains))[1]
    atoms, log_jumps = select(accepted, (proposed, new_jumps), (atoms, log_jumps))
    return Sources(atoms, log_jumps, state.log_remainder), Info(as_float(accepted).mean())


def stretches(key: Array, state: Sources, data: FieldData, count: int = 4) -> tuple[Sources, Info]:
    """The log jumps below a random one spread out from it or close in, and all may shift together.

    That moves the truncation, and with it the mass, by far more than a turn of the smallest jump could.
    """
    request = data.request
    responses = data.responses(state.atoms)
    of_pool = data.of_pool()
    order = jnp.argsort(state.log_jumps)
    size = len(state.log_jumps)

    def attempt(carry: tuple[Sources, Array], inputs: tuple) -> tuple[tuple, Array]:
        state, current = carry
        is_first, (share, kind, test), noise = inputs
        rank = (share * size).astype(jnp.int32)
        pivot = take(state.log_jumps, order[rank])
        step = jnp.where(is_first, 0.0, 1.5 * noise / jnp.sqrt(rank + 1.0))
        stretch = jnp.where(kind < 0.7, step, 0.0)
        shift = jnp.where(kind < 0.7, 0.0, step / 2)
        below = jnp.minimum(state.log_jumps - pivot, 0.0)
        log_jumps = state.log_jumps + jnp.expm1(stretch) * below + shift
        moved = Sources(state.atoms, log_jumps, log_remainder(request, log_jumps))
        found = log_jump_prior(request, log_jumps) + data.log_likelihood(
            _totals(moved, responses, of_pool)
        )
        accepted = is_first | (jnp.log(test) < found - current + rank * stretch)
        return select(accepted, (moved, found), carry), accepted

    # The first pass evaluates the state itself, so the compiler sees the density only once.
    inputs = (
        jnp.arange(count + 1) == 0,
        open_uniform(key, (count + 1, 3), 1),
        standard_normal(key, (count + 1,)),
    )
    (state, _), accepted = lax.scan(attempt, (state, jnp.zeros(())), inputs)
    return state, Info(as_float(accepted[1:]).mean())


def remainder(key: Array, state: Sources, data: FieldData) -> tuple[Sources, Info]:
    """It follows the hyperparameters, which have just moved."""
    return state._replace(log_remainder=log_remainder(data.request, state.log_jumps)), Info()
