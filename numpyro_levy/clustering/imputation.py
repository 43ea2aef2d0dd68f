"""The missing values of normal vectors, which cannot be integrated out and so are part of the chain."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy.clustering.rows import ConjugateRows
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.infer import policy
from numpyro_levy.infer.block import Info, changed_share
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.special.sums import cluster_sizes

# This share of the rows with missing values hold their clusters open while the others move.
STAYING_SHARE = 0.25


def first_imputations(rows: ConjugateRows) -> Array:
    """The columns' means. A cell that needs no value stays NaN."""
    means = jnp.nan_to_num(jnp.nanmean(rows.rows, axis=0))
    return jnp.where(rows.base.is_imputed_column, means, jnp.nan) + jnp.nan_to_num(0 * rows.rows)


def filled(rows: Any, imputed: Array | None) -> Any:
    if imputed is None:
        return rows
    return rows._replace(rows=jnp.where(jnp.isnan(rows.rows), imputed, rows.rows))


def _window(has_gaps: Array, uniform: Array, size: int) -> Array:
    """Some neighbours among the rows with missing values, padded with one past the last row."""
    ranks = jnp.cumsum(has_gaps, dtype=jnp.int32)
    count = jnp.maximum(ranks[-1], size)
    places = (ranks - 1 + (uniform * count).astype(jnp.int32)) % count
    blank = jnp.full(size, len(ranks), jnp.int32)
    rows = jnp.arange(len(ranks), dtype=jnp.int32)
    return blank.at[jnp.where(has_gaps, places, size)].set(rows, mode="drop")


def _relabel(key: Array, state: State, problem: Problem, index: Array, weights: Any) -> Array:
    """A Metropolis-Hastings step for these rows' labels, given only their seen cells.

    The other moves see the filled cells, which would tie such a row to its cluster for ever. The
    proposal is the measure, restricted to the clusters of the rows that stay.
    """
    rows = problem.given_rows
    stay, test = open_uniform(key, (2, len(index)), 1)
    current = state.labels[index]
    is_moving = (stay > STAYING_SHARE) & (index < len(state.labels))
    is_open = state.sizes > cluster_sizes(jnp.where(is_moving, current, -1), state.num_slots)
    log_masses = weights.log_masses(state, problem, jnp.arange(state.num_slots), index)
    log_masses = jnp.where(is_open[:, None], log_masses + jnp.zeros(len(index)), -jnp.inf)
    proposed = choose_rows(key, log_masses)
    fit = jax.vmap(lambda atom, row: rows.base.kernel(atom).log_prob_with_gaps(row))
    atoms = state.atoms.values[jnp.stack([proposed, current])]
    new, old = jax.vmap(fit, (0, None))(atoms, rows.rows[index])
    accepted = is_moving & (current >= 0) & is_open[current] & (jnp.log(test) < new - old)
    moved = jnp.where(accepted, proposed.astype(current.dtype), current)
    return state.labels.at[index].set(moved, mode="drop")


def missing_cells(
    key: Array, state: State, problem: Problem, window: int, weights: Any
) -> tuple[State, Info]:
    """For a random window of rows, the missing values given the seen cells and the atom.

    With `weights`, those rows first get a chance to change their clusters.
    """
    rows = problem.given_rows
    window_key, label_key, fill_key = split(key, 3)
    has_gaps = (jnp.isnan(rows.rows) & rows.base.is_imputed_column).any(1)

    size = policy.gap_batch(window)
    # The rows that only pad the window come last, and their batches are skipped.
    index = jnp.sort(_window(has_gaps, open_uniform(window_key, ()), window))
    batches = jnp.pad(index, (0, -window % size), constant_values=len(has_gaps)).reshape(-1, size)

    def redraw(number: Array, chain: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, imputed = chain
        own = batches[number]
        if weights is not None and rows.units is None:  # A subject's other rows place it.
            labels = _relabel(
                fold_in(label_key, number), state._replace(labels=labels), problem, own, weights
            )
        keys = split(fold_in(fill_key, number), size)
        cells = jax.vmap(rows.base.fill)(
            keys, state.atoms.values[rows.row_labels(labels)[own]], rows.rows[own]
        )
        return labels, imputed.at[own].set(cells, mode="drop")

    num_batches = jnp.sum(batches[:, 0] < len(has_gaps))
    labels, imputed = lax.fori_loop(
        0, num_batches, redraw, (state.labels, jnp.asarray(state.atoms.imputed))
    )
    moved = state._replace(labels=labels, atoms=state.atoms._replace(imputed=imputed))
    return moved, Info(changed_share(state.labels, labels))
