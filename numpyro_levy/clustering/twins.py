"""A warm-up move that joins two topics which are halves of one.

Single words would take thousands of passes over that. It weighs a merge as Jain and Neal (2004) do,
but with the present labels as the launch state. That is not reversible, so no stored draw uses it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_levy._arrays import HIGHEST, as_float
from numpyro_levy.clustering.state import Problem, State
from numpyro_levy.infer.block import Info, changed_share
from numpyro_levy.special.sums import cluster_sizes

# The largest topics, up to this many, are compared once in this many steps.
MAX_COMPARED, PERIOD = 128, 4
# Random topics are all alike at first, so it waits this many passes. It ends at this share of the warm-up.
FIRST_PASS, LAST_SHARE = 100, 0.75


class _Table(NamedTuple):
    """Counts of terms or of documents by topics, their Dirichlet prior, and each word's row."""

    counts: Array
    prior: Array
    rows: Array

    @classmethod
    def of(cls, rows: Array, places: Array, shape: tuple[int, int], prior: Array) -> "_Table":
        rows = jnp.asarray(rows, jnp.int32)
        cells = jnp.where(places < 0, -1, rows * shape[1] + places)
        counts = cluster_sizes(cells, shape[0] * shape[1]).reshape(shape)
        return cls(counts, jnp.broadcast_to(prior, shape), rows)

    def overlaps(self) -> Array:
        """Each pair of topics' Bhattacharyya coefficient."""
        roots = jnp.sqrt(self.counts / jnp.maximum(self.counts.sum(0), 1))
        return jnp.matmul(roots.T, roots, precision=HIGHEST)

    def weights(self, places: Array) -> Array:
        return (self.counts + self.prior)[self.rows, places]


def _log_cells(counts: Array, prior: Array) -> Array:
    """Each column's part in a Dirichlet-multinomial probability."""
    return jnp.where(counts > 0, gammaln(prior + counts) - gammaln(prior), 0.0).sum(0)


def _joined(state: State, problem: Problem) -> Array:
    """The labels, once each two topics that are nearest to each other are one, if that is likelier."""
    size = min(state.num_slots, MAX_COMPARED)
    prior = as_float(problem.rows.base.concentration)
    sizes, slots = lax.top_k(state.sizes, size)
    own = np.arange(size, dtype=np.int32)
    places = jnp.full(state.num_slots, -1, jnp.int32).at[slots].set(own)[state.labels]
    places = jnp.where(state.labels < 0, -1, places)
    masses = problem.groups[0].levy.mass * jnp.exp(state.weights.root.log_shares)[slots] + 1e-20
    num_documents = len(state.weights.levels[0].log_u)
    terms = _Table.of(problem.rows.rows, places, (len(prior), size), prior[:, None])
    documents = _Table.of(problem.members(state.labels), places, (num_documents, size), masses)
    partners = ((terms.overlaps() + documents.overlaps()) * (1 - np.eye(size))).argmax(1)

    def log_joint(by_term: Array, by_document: Array, masses: Array) -> Array:
        totals = _log_cells(by_term.sum(0)[None], prior.sum())
        return _log_cells(by_term, terms.prior) - totals + _log_cells(by_document, masses)

    def weights(places: Array, less: float) -> Array:
        of_term = jnp.maximum(terms.weights(places) - less, 1e-10) / (
            sizes[places] - less + prior.sum()
        )
        return of_term * jnp.maximum(documents.weights(places) - less, 1e-10)

    # Two topics can share their words out in many ways, and the present one stands for all of them.
    surprises = jnp.log1p(weights(partners[places], 0.0) / weights(places, 1.0))
    entropies = jnp.zeros(size).at[places].add(jnp.where(places < 0, 0.0, surprises))
    parts = (terms.counts, documents.counts, masses)
    apart = log_joint(*parts) + entropies
    together = log_joint(*(x + x[..., partners] for x in parts))
    joins = (partners[partners] == own) & (partners < own) & (together > apart + apart[partners])
    return jnp.where((places >= 0) & joins[places], slots[partners][places], state.labels)


def join_twins(key: Array, state: State, problem: Problem, passes: int) -> tuple[State, Info]:
    step = problem.iteration
    is_due = (step * passes >= FIRST_PASS) & (step < LAST_SHARE * problem.num_warmup)
    labels = lax.cond(
        is_due & (step % PERIOD == 0), lambda: _joined(state, problem), lambda: state.labels
    )
    return state._replace(labels=labels), Info(changed_share(state.labels, labels))
