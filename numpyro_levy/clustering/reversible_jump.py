"""The split-merge move for any kernel, which moves the atoms along with the labels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy._arrays import as_float, select, take
from numpyro_levy._native import stored
from numpyro_levy.clustering.pair import Pair, Split
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.infer.block import Info
from numpyro_levy.measures.generalized_gamma import GeneralizedGammaProcess
from numpyro_levy.random.basic import log_beta_pair
from numpyro_levy.random.bits import fold_in, open_uniform, split, to_normal
from numpyro_levy.special.elementary import log_beta
from numpyro_levy.special.sums import cluster_sizes

# A jump is cheap beside slicing the atoms, so a sweep makes several.
JUMPS_PER_SWEEP = 8
# The gap between two halves of an atom, in interquartile ranges of the base. No one scale suits
# both tight clusters and wide ones, so each coordinate takes one of these at random.
GAP_SCALES = np.geomspace(1 / 300, 1, 6)


def _jump_once(
    key: Array, state: State, problem: Problem, weights: Any, spread: Array
) -> tuple[State, Array]:
    pair_key, share_key, gap_key, side_key, test_key, weight_key = split(key, 6)
    base = problem.base
    # Any value is exact. With this one, the halves' sizes leave a generalised gamma measure's ratio.
    s = as_float(
        problem.levy.discount if isinstance(problem.levy, GeneralizedGammaProcess) else 0.0
    )
    labels = state.labels
    pair = Pair.draw(pair_key, labels)
    current = pair.sides(labels == pair.other)
    shapes = jnp.where(pair.is_split, 1.0, jnp.maximum(cluster_sizes(current, 2), 1) - s)
    log_shares = stored(jnp.stack(log_beta_pair(share_key, shapes[0], shapes[1], ())))
    first_share, second_share = jnp.exp(log_shares)

    first, second = base.unconstrain(take(state.atoms.values, jnp.stack([pair.kept, pair.other])))
    which, noise = open_uniform(gap_key, (2, len(spread)))
    scales = as_float(GAP_SCALES)[:, None] * spread
    drawn = to_normal(noise) * spread * as_float(GAP_SCALES)[(which * len(scales)).astype(int)]
    gap = jnp.where(pair.is_split, drawn, second - first)
    centre = first_share * first + second_share * second
    layout = jnp.stack([centre - second_share * gap, centre + first_share * gap, centre])
    atoms, log_priors = base.constrain(layout)
    log_gap = jax.nn.logmeanexp(jax.scipy.stats.norm.logpdf(gap, 0, scales), axis=0).sum()

    fits = stored(problem.rows.log_kernel(atoms))
    weighted = fits[:2] + log_shares[:, None]
    either = stored(jnp.logaddexp(*weighted))
    apart = jnp.where(pair.is_first, fits[0], jnp.where(pair.is_second, fits[1], either))
    proposed = pair.sides(jnp.log(open_uniform(side_key, labels.shape)) < weighted[1] - either)
    sides = jnp.where(pair.is_split, proposed, current)
    layouts = Split.of(pair, sides, labels, state.num_slots)
    log_partition_ratio, weights_if_accepted = weights.split_at_once(
        weight_key, state, problem, layouts
    )
    log_split = (
        jnp.where(pair.is_member, apart - fits[2], 0.0).sum()
        + (log_priors[0] + log_priors[1] - log_priors[2] - log_gap)
        + (log_partition_ratio - log_beta(*(cluster_sizes(sides, 2) - s)) - s * log_shares.sum())
    )
    accepted, labels = layouts.decide(test_key, stored(log_split))
    slot = layouts.second
    placed = jax.tree.map(
        lambda old, new: (
            old.at[slot].set(new[1]).at[pair.kept].set(jnp.where(pair.is_split, new[0], new[2]))
        ),
        state.atoms.values,
        atoms,
    )
    moved = state._replace(weights=weights_if_accepted).with_atoms(placed)
    return select(accepted, moved, state)._replace(labels=labels), accepted


def reversible_jump(key: Array, state: State, problem: Problem, weights: Any) -> tuple[State, Info]:
    """Split-merge steps for the partition and the atoms given U, under any kernel.

    As in Richardson and Green (1997), an atom splits into two whose weighted mean it is. Under one
    generalised gamma measure the labels drop out of the ratio, so two clusters that overlap merge readily.
    """
    spread = problem.base.spread()
    state, accepted = lax.scan(
        lambda state, i: _jump_once(fold_in(key, i), state, problem, weights, spread),
        state,
        jnp.arange(JUMPS_PER_SWEEP),
    )
    return state, Info(as_float(accepted).mean())
