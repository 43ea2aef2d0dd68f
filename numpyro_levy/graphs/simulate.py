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

from numpyro_levy._arrays import Numeric, array_module, as_float
from numpyro_levy.graphs.counts import poisson_counts
from numpyro_levy.graphs.totals import Measure, Tempered, unit_rate_total
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.elementary import log1prel
from numpyro_levy.special.sums import pick_rows


class Graph(NamedTuple):
    """What :meth:`SparseGraph.sample` returns. Nodes are numbered from 0."""

    # A row of two nodes for each edge, and then rows of -1 if the size was fixed.
    edges: Numeric
    num_edges: Array
    num_nodes: Array
    overflow: Array


class Listing(NamedTuple):
    """The atoms that fire first. Past the last one of a finite measure, the jumps are 0."""

    jumps: Array
    # The log of the rate plus the time of each first firing, and whether there is one.
    log_rates: Array
    exists: Array
    # The sum of all other jumps.
    rest: Array


@functools.partial(jax.jit, static_argnums=2)
def first_atoms(key: Array, measure: Tempered, size: int) -> Listing:
    arrival_key, jump_key, rest_key = split(key, 3)
    s = as_float(measure.discount)
    arrivals = jnp.cumsum(-jnp.log(open_uniform(arrival_key, (size,))))
    rate = jnp.maximum(measure.rate, 1e-30)
    scale = jnp.exp(measure.log_mass + s * jnp.log(rate))
    exists = s * arrivals > -scale
    spans = arrivals / scale * log1prel(jnp.where(exists, s * arrivals / scale, 0.0))
    log_rates = jnp.log(rate) + spans
    exists &= log_rates < 60
    jumps = jnp.where(exists, jnp.exp(log_gamma(jump_key, 1 - s, (size,)) - log_rates), 0.0)
    rest = unit_rate_total(rest_key, jnp.maximum(scale + s * arrivals[-1], 0.0), s)
    return Listing(
        jumps, log_rates, exists, jnp.where(exists[-1], rest * jnp.exp(-log_rates[-1]), 0.0)
    )


def apart_in_dust(atoms: Numeric, dust: int) -> Numeric:
    """The last row stands for all atoms that are not listed. Each end on it is a node of its own."""
    xp = array_module(atoms)
    return xp.where(atoms == dust, dust + xp.arange(atoms.size).reshape(atoms.shape), atoms)


def by_firing(key: Array, measure: Tempered, size: int) -> tuple[Array, Array]:
    """The atoms of the first firings, and the total mass."""
    list_key, uniform_key = split(key)
    jumps, log_rates, exists, rest = first_atoms(list_key, measure, size)
    uniforms = open_uniform(uniform_key, (2, size))
    total = jumps.sum() + rest
    repeats = jnp.cumsum(-jnp.log(uniforms[0]))

    # The clock counts the repeated firings that are expected so far.
    known = jnp.cumsum(jumps)
    waits = jnp.diff(jnp.exp(jnp.minimum(log_rates, 60)))
    clock = jnp.where(exists, jnp.append(0.0, jnp.cumsum(known[:-1] * waits)), jnp.inf)
    last = jnp.searchsorted(clock, repeats) - 1
    again = jnp.minimum(jnp.searchsorted(known, uniforms[1] * known[last]), last)
    order = jnp.argsort(jnp.concatenate([clock, repeats]), stable=True)[:size]
    return jnp.concatenate([jnp.arange(size), again])[order], total


def _by_largest_jumps(key: Array, levy: LevyMeasure, size: int) -> tuple[Array, Array]:
    """The same from the largest jumps. Each firing of the remainder is an atom of its own."""
    uniforms = open_uniform(key, (2, size))
    arrivals = jnp.cumsum(-jnp.log(uniforms[0]))
    log_jumps = levy.log_inverse_tail(arrivals)
    log_rest = levy.log_dropped_cumulant(1, log_jumps[-1], arrivals[-1])
    jumps = jnp.exp(jnp.append(log_jumps, log_rest))
    return apart_in_dust(pick_rows(uniforms[1], jumps[:, None]), size), jumps.sum()


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def draw_graph(key: Array, measure: Measure, size: int, directed: bool, multigraph: bool) -> Graph:
    firing_key, count_key = split(key)
    if isinstance(measure, Tempered):
        atoms, total = by_firing(firing_key, measure, 2 * size)
    else:
        atoms, total = _by_largest_jumps(firing_key, measure.levy, 2 * size)
    return as_graph(
        atoms.reshape(size, 2), poisson_counts(count_key, total**2), directed, multigraph
    )


def as_graph(pairs: Array, count: Array, directed: bool, multigraph: bool) -> Graph:
    """The first `count` pairs of atoms, whose numbers are below twice the number of ends."""
    size = len(pairs)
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
