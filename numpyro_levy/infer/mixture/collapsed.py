"""Collapsed Gibbs sweeps, with the atoms and the measure integrated out."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import PyTree, select
from numpyro_levy._native import native_loop
from numpyro_levy.infer.mixture.weights import log_opening_weight, update_latent
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.rejection import open_uniform

# Weights are relative to the observation's own cluster or a new one. A rival that is better by
# this many nats wins in any case.
MAX_ADVANTAGE = 60.0


def _get(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), tree)


def _put(tree: PyTree, index: Array, value: PyTree) -> PyTree:
    return jax.tree.map(lambda x, v: lax.dynamic_update_index_in_dim(x, v, index, 0, allow_negative_indices=False), tree, value)


def _search(weights: Array, target: Array) -> Array:
    """The first index at which the running sum passes the target, or the length."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1] - _get(weights, state[0] + 1)

    start = (jnp.int32(0), target - weights[0])
    return lax.while_loop(lambda state: (state[1] >= 0) & (state[0] < len(weights)), advance, start)[0]


@native_loop
def collapsed_sweeps(
    keys: Array,
    levy: GeneralizedGammaProcess,
    prior: PyTree,
    clusters: PyTree,
    sizes: Array,
    labels: Array,
    y: Array,
    log_u: Array,
) -> tuple[Array, Array, Array]:
    """One sweep for each pair of keys: the labels, log U, and whether a new cluster found no slot.

    `prior` and `clusters` are trackers. Each label takes Liu's (1996) Metropolised Gibbs step: it
    proposes any cluster but its own, which mixes faster than a plain draw at the same cost.
    """
    num_slots, log_fresh = len(sizes), jax.vmap(prior.log_prob)(y)
    slots = jnp.arange(num_slots, dtype=jnp.int32)

    def sweep(state: tuple, keys: Array) -> tuple[tuple, None]:
        clusters, sizes, labels, log_u, overflow = state
        log_u = update_latent(keys[0], levy, jnp.asarray(len(y), float), jnp.sum(sizes > 0), log_u)
        log_new = log_fresh + log_opening_weight(levy, log_u)
        uniforms = open_uniform(keys[1], (len(y), 2))

        def visit(i: Array, state: tuple) -> tuple:
            clusters, sizes, labels, overflow = state
            point, old, log_opening, (pick, test) = _get((y, labels, log_new, uniforms), i)
            others = _get(sizes, old) - 1
            alone = others == 0
            without = select(alone, prior, _get(clusters, old).observe(point, -1))
            log_own = jnp.where(alone, log_opening, without.log_prob(point))
            reference = jnp.maximum(log_own, log_opening)
            own = jnp.exp(log_own - reference) * jnp.where(alone, 1.0, others - levy.discount)
            opening = jnp.where(alone, 0.0, jnp.exp(log_opening - reference))
            fit = jnp.exp(jnp.minimum(clusters.log_prob(point) - reference, MAX_ADVANTAGE))
            weights = jnp.where((sizes > 0) & (slots != old), (sizes - levy.discount) * fit, 0.0)
            elsewhere = weights.sum() + opening
            found = _search(weights, pick * elsewhere)
            opens = found == num_slots
            proposed = jnp.where(opens, opening, _get(weights, found))
            accepted = (proposed > 0) & (test * (elsewhere - proposed + own) < elsewhere)

            def move(clusters: PyTree, sizes: Array, labels: Array, overflow: Array) -> tuple:
                free = lax.while_loop(lambda k: opens & (k < num_slots) & (_get(sizes, k) > 0), lambda k: k + 1, jnp.int32(0))
                new = jnp.where(opens, jnp.where(free < num_slots, free, old), found)
                clusters, sizes = _put((clusters, sizes), old, (without, others))
                joined = (_get(clusters, new).observe(point, 1), _get(sizes, new) + 1)
                return *_put((clusters, sizes), new, joined), _put(labels, i, new), overflow | (free == num_slots)

            return lax.cond(accepted, move, lambda *state: state, *state)

        clusters, sizes, labels, overflow = lax.fori_loop(0, len(y), visit, (clusters, sizes, labels, overflow))
        return (clusters, sizes, labels, log_u, overflow), None

    return lax.scan(sweep, (clusters, sizes, labels, log_u, jnp.array(False)), keys)[0][2:]
