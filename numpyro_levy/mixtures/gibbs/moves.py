"""The moves of a mixture. Each docstring states the conditional law that it draws from."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.random import split

from numpyro_levy._arrays import PyTree, as_float, take
from numpyro_levy._native import natively, sum_by_label
from numpyro_levy.core.conjugate import ConjugateBase
from numpyro_levy.infer.atom_moves import refill_atoms, slice_atoms
from numpyro_levy.infer.block import Info, changed_share
from numpyro_levy.infer.slots import Slots, pack_labels, reallocate
from numpyro_levy.mixtures.bases import NormalInverseGamma, NormalInverseWishart
from numpyro_levy.mixtures.gibbs.collapsed import collapsed_sweeps
from numpyro_levy.mixtures.gibbs.rows import ConjugateRows, Problem
from numpyro_levy.mixtures.gibbs.weights import draw_jumps, thin_jumps, update_latents
from numpyro_levy.mixtures.observed import draw_labels
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.sums import cluster_sizes, cluster_sums, summarize

# From this many numbers on, kernels are computed a slot at a time and never stored.
STREAMED_SIZE = 20_000
# There, a slot takes part only if it expects this many observations. The rest would stay empty.
LEAST_EXPECTED = 0.02
# This share of the rows with gaps hold their clusters open while the others move.
STAYING_SHARE = 0.25


def filled_rows(state: Slots, rows: ConjugateRows) -> ConjugateRows:
    """The rows with the chain's current values in the gaps that cannot be integrated out."""
    imputed = (state.latent or {}).get("imputed")
    if imputed is None:
        return rows
    return rows._replace(rows=jnp.where(jnp.isnan(rows.rows), imputed, rows.rows))


def is_streamed(problem: Problem) -> bool:
    size = problem.rows.rows.size if isinstance(problem.rows, ConjugateRows) else 0
    return max(size, problem.rows.num_units) >= STREAMED_SIZE


def collapsed_labels(
    key: Array, state: Slots, problem: Problem, room: int, sweeps: int
) -> tuple[Slots, Info]:
    """U given the partition, then each label given the others and U: Neal's (2000) algorithm 3."""
    rows = problem.rows
    labels, log_u, overflow = collapsed_sweeps(
        key,
        sweeps,
        problem.levy,
        rows.base.tracker(),
        room,
        state.labels,
        rows.rows,
        state.log_u,
        is_masked=rows.present is not None,
    )
    info = Info(changed_share(state.labels, labels), overflow)
    return state._replace(labels=labels, log_u=log_u), info


def latent_u(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
    """U given the partition (James, Lijoi and Prünster 2009), and any jumps that the chain holds."""
    moved = update_latents(key, problem.levy, state.sizes, state)
    return moved, Info(moved.log_u != state.log_u)


def sliced_atoms(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
    """Each occupied atom given its observations, by slice sampling."""

    def log_likelihood(atoms: PyTree) -> Array:
        each = problem.rows.log_assigned(atoms, state.labels)
        return cluster_sums(each, state.labels, len(state.log_jumps))

    atoms = slice_atoms(key, problem.base, state.atoms, state.sizes > 0, log_likelihood)
    return state._replace(atoms=atoms), Info()


def _scalar_parts(key: Array, base: ConjugateBase, clusters: PyTree) -> tuple[Array, ...]:
    """Means and variances apart, since a short last axis would rule out vector instructions."""
    return jnp.unstack(base.sample_posterior(key, clusters), axis=-1)


def conjugate_atoms(
    key: Array, state: Slots, problem: Problem, is_sequential: bool = False
) -> tuple[Slots, Info]:
    """Every atom from the base's posterior given its observations, or from the base if it has none."""
    base, size = problem.rows.base, len(state.log_jumps)
    if is_sequential and isinstance(base, NormalInverseGamma | NormalInverseWishart):
        clusters = natively(summarize, problem.rows.rows, state.labels, size, sum_by_label)
    else:
        clusters = problem.rows.summarize(state.labels, size)
    if isinstance(base, NormalInverseGamma):
        parts = natively(_scalar_parts, key, base, clusters, longest_sum=size)
        return state._replace(atoms=jnp.stack(parts, -1)), Info()
    return state._replace(atoms=base.sample_posterior(key, clusters)), Info()


def empty_atoms(key: Array, state: Slots, problem: Problem) -> tuple[Slots, Info]:
    """The atoms of the empty slots from the base."""
    return state._replace(
        atoms=refill_atoms(key, problem.base, state.atoms, state.sizes > 0)
    ), Info()


def jumps(
    key: Array, state: Slots, problem: Problem, num_filled: int, is_sequential: bool = False
) -> tuple[Slots, Info]:
    """The jumps given the partition and U: one for each cluster, and the tilted measure's largest."""
    if is_sequential:
        return thin_jumps(key, problem.levy, state, num_filled), Info()
    return draw_jumps(key, problem.levy, state.sizes, state, num_filled), Info()


def blocked_labels(
    key: Array, state: Slots, problem: Problem, room: int, num_active: int
) -> tuple[Slots, Info]:
    """All labels at once given the measure, with P(label = k) ∝ jump_k · kernel(y | atom_k)."""

    def logits_of(slots: Array) -> Array:
        return state.log_jumps[slots, None] + problem.rows.log_kernel(take(state.atoms, slots))

    least = None
    if is_streamed(problem):
        least = jax.nn.logsumexp(state.log_jumps) + jnp.log(LEAST_EXPECTED / len(state.labels))
    labels, info = reallocate(key, state.labels, state.log_jumps, num_active, logits_of, least)
    overflow = info.overflow | (jnp.sum(state.sizes > 0) > room)
    return state._replace(labels=labels), info._replace(overflow=overflow)


def _rows_with_gaps(rows: ConjugateRows, capacity: int) -> tuple[Array, Array]:
    """Their places, padded with one past the last row, and whether some found no room."""
    has_gaps = jnp.isnan(rows.rows).any(1)
    return jnp.nonzero(has_gaps, size=capacity, fill_value=len(has_gaps))[
        0
    ], has_gaps.sum() > capacity


def labels_without_gaps(
    key: Array, state: Slots, problem: Problem, capacity: int
) -> tuple[Slots, Info]:
    """A Metropolis-Hastings step for the labels of rows with gaps, given only their seen cells.

    The other moves see the filled cells, which would tie such a row to its cluster for ever. The
    proposal is the measure, restricted to the clusters of the rows that stay. It takes the raw rows.
    """
    (choice_key, test_key), rows = split(key), problem.rows
    if rows.units is not None:  # A subject's other rows tell where it belongs.
        return state, Info()
    index = _rows_with_gaps(rows, capacity)[0]
    stay, test = open_uniform(test_key, (2, capacity))
    current, is_moving = state.labels[index], (stay > STAYING_SHARE) & (index < len(state.labels))
    staying = state.labels.at[index].set(jnp.where(is_moving, -1, current), mode="drop")
    is_open = cluster_sizes(staying, len(state.log_jumps)) > 0
    log_masses = jnp.broadcast_to(state.log_jumps[:, None], (len(is_open), capacity))
    if problem.members is not None:
        log_masses = state.latent["group_log_jumps"][problem.members[index], : len(is_open)].T
    proposed = choose_rows(choice_key, jnp.where(is_open[:, None], log_masses, -jnp.inf))
    fit = jax.vmap(lambda atom, row: rows.base.kernel(atom).log_prob(row))
    new, old = jax.vmap(fit, (0, None))(
        state.atoms[jnp.stack([proposed, current])], rows.rows[index]
    )
    accepted = is_moving & (current >= 0) & is_open[current] & (jnp.log(test) < new - old)
    moved = jnp.where(accepted, proposed.astype(current.dtype), current)
    labels = state.labels.at[index].set(moved, mode="drop")
    return state._replace(labels=labels), Info(changed_share(state.labels, labels))


def missing_cells(key: Array, state: Slots, problem: Problem, capacity: int) -> tuple[Slots, Info]:
    """The gaps of each normal vector given its seen cells and its atom. It takes the raw rows."""
    rows = problem.rows
    index, overflow = _rows_with_gaps(rows, capacity)
    atoms = state.atoms[rows.row_labels(state.labels)[index]]
    filled = jax.vmap(lambda key, atom, row: rows.base.kernel(atom).fill(key, row))(
        split(key, capacity), atoms, rows.rows[index]
    )
    imputed = state.latent["imputed"].at[index].set(filled, mode="drop")
    return state._replace(latent=state.latent | {"imputed": imputed}), Info(overflow=overflow)


def fresh_labels(key: Array, state: Slots, problem: Problem, room: int) -> tuple[Slots, Info]:
    """All labels given the measure, remainder included, after other blocks have summed them out."""
    (label_key, atom_key), size = split(key), len(state.log_jumps)
    labels, _ = draw_labels(label_key, problem.parts)
    packed, occupied, overflow = pack_labels(labels, size + len(labels), room)
    # A unit in the remainder brings an atom of its own, from the points that stand for the base.
    pool = problem.base.pool()
    brought = take(pool, choose_rows(atom_key, problem.rows.log_kernel(pool)))
    candidates = jax.tree.map(lambda *x: as_float(jnp.concatenate(x)), state.atoms, brought)
    atoms = take(candidates, jnp.nonzero(occupied, size=size)[0])
    return state._replace(labels=packed, atoms=atoms), Info(overflow=overflow)
