"""Draws of a graph.

Think of each atom as firing at the rate of its jump. The firings, in order, are independent draws from
the normalised measure, so pairs of them are edges. Atoms fire for the first time at the rate ψ'(t),
with a jump that is then Gamma(1 - discount, rate + t), so only the first few need be listed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.random import split

from numpyro_levy._arrays import as_float
from numpyro_levy.graphs.counts import poisson_counts
from numpyro_levy.graphs.totals import Measure, Tempered, unit_rate_total
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.elementary import log1prel


class Graph(NamedTuple):
    """What :meth:`SparseGraph.sample` returns. Nodes are numbered from 0."""

    # A row of two nodes for each edge, and then rows of -1 if the size was fixed.
    edges: Array
    num_edges: Array
    num_nodes: Array
    overflow: Array


def _by_firing(key: Array, measure: Tempered, size: int) -> tuple[Array, Array]:
    """The atoms of the first firings, and the total mass."""
    (uniform_key, jump_key, rest_key), s = split(key, 3), as_float(measure.discount)
    uniforms, rate = open_uniform(uniform_key, (3, size)), jnp.maximum(measure.rate, 1e-30)
    arrivals, repeats = jnp.cumsum(-jnp.log(uniforms[:2]), axis=1)
    scale = jnp.exp(measure.log_mass + s * jnp.log(rate))
    exists = s * arrivals > -scale
    spans = arrivals / scale * log1prel(jnp.where(exists, s * arrivals / scale, 0.0))
    log_rates = jnp.log(rate) + spans
    exists &= log_rates < 60
    jumps = jnp.where(exists, jnp.exp(log_gamma(jump_key, 1 - s, (size,)) - log_rates), 0.0)
    rest = unit_rate_total(rest_key, jnp.maximum(scale + s * arrivals[-1], 0.0), s)
    total = jumps.sum() + jnp.where(exists[-1], rest * jnp.exp(-log_rates[-1]), 0.0)

    # The clock counts the repeated firings that are expected so far.
    known, waits = jnp.cumsum(jumps), jnp.diff(jnp.exp(jnp.minimum(log_rates, 60)))
    clock = jnp.where(exists, jnp.append(0.0, jnp.cumsum(known[:-1] * waits)), jnp.inf)
    last = jnp.searchsorted(clock, repeats) - 1
    again = jnp.minimum(jnp.searchsorted(known, uniforms[2] * known[last]), last)
    order = jnp.argsort(jnp.concatenate([clock, repeats]), stable=True)[:size]
    return jnp.concatenate([jnp.arange(size), again])[order], total


def _by_largest_jumps(key: Array, levy: LevyMeasure, size: int) -> tuple[Array, Array]:
    """The same from the largest jumps. Each firing of the remainder is an atom of its own."""
    uniforms = open_uniform(key, (2, size))
    arrivals = jnp.cumsum(-jnp.log(uniforms[0]))
    log_jumps = levy.log_inverse_tail(arrivals)
    log_rest = levy.log_dropped_cumulant(1, log_jumps[-1], arrivals[-1])
    known = jnp.cumsum(jnp.exp(jnp.append(log_jumps, log_rest)))
    atoms = jnp.searchsorted(known, uniforms[1] * known[-1])
    return jnp.where(atoms >= size, size + jnp.arange(size), atoms), known[-1]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def draw_graph(key: Array, measure: Measure, size: int, directed: bool, multigraph: bool) -> Graph:
    firing_key, count_key = split(key)
    if isinstance(measure, Tempered):
        atoms, total = _by_firing(firing_key, measure, 2 * size)
    else:
        atoms, total = _by_largest_jumps(firing_key, measure.levy, 2 * size)
    count, pairs = poisson_counts(count_key, total**2), atoms.reshape(size, 2)
    is_edge = jnp.arange(size) < count
    is_node = jnp.zeros(4 * size, bool).at[pairs].max(is_edge[:, None])
    pairs = (jnp.cumsum(is_node, dtype=jnp.int32) - 1)[
        pairs if directed else jnp.sort(pairs, axis=1)
    ]
    if not multigraph:
        pairs = pairs[order := jnp.lexsort((*pairs.T[::-1], ~is_edge))]
        is_edge = is_edge[order] & jnp.append(True, (pairs[1:] != pairs[:-1]).any(1))
    edges = jnp.where(is_edge[:, None], pairs, -1)[jnp.argsort(~is_edge, stable=True)]
    return Graph(edges, is_edge.sum(), is_node.sum(), count > size)
