"""The weights of many documents, at a cost that goes with their words.

A table of documents by slots is mostly 0. The chain needs only its margins, so long as a draw does not
hold the documents' own jumps.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from numpyro_levy.clustering.hierarchy import HierarchicalWeights, latent_given_masses
from numpyro_levy.clustering.state import Level, Problem, State, Weights
from numpyro_levy.clustering.weights import FlatWeights
from numpyro_levy.clustering.words import earlier_alike
from numpyro_levy.infer.block import Info, Move
from numpyro_levy.infer.model import Values
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.special.sums import cluster_sizes


@dataclasses.dataclass(frozen=True, kw_only=True)
class DocumentWeights(HierarchicalWeights):
    """One level of gamma processes of one mass. Its `tables` are one column, and `passed_up` one row."""

    def _by_document(self, is_counted: Array, labels: Array, problem: Problem) -> Array:
        documents = jnp.where(is_counted, problem.members(labels), -1)
        return cluster_sizes(documents, self.tiers[0].size)[:, None]

    def _with_tables(self, level: Level, opens: Array, labels: Array, problem: Problem) -> Level:
        by_slot = cluster_sizes(jnp.where(opens, labels, -1), problem.capacity.num_slots)
        return level._replace(
            tables=self._by_document(opens, labels, problem), passed_up=by_slot[None]
        )

    def _all_counts(self, state: State, problem: Problem) -> tuple[Array, list[Array]]:
        lengths = self._by_document(state.labels >= 0, state.labels, problem)
        return state.weights.levels[0].passed_up[0], [lengths]

    def start(self, labels: Array, problem: Problem) -> Weights:
        """Each word has a table of its own, and one row of jumps stands for all."""
        log_u = jnp.log(self._by_document(labels >= 0, labels, problem)[:, 0] + 1)
        level = Level(log_u, log_u, log_u, jnp.zeros((1, problem.capacity.num_slots + 1)))
        levels = (self._with_tables(level, labels >= 0, labels, problem),)
        return FlatWeights.start(self, labels, problem)._replace(levels=levels)

    def values(self, weights: Weights) -> Values:
        (level,) = weights.levels
        log_jumps = jnp.broadcast_to(level.log_jumps, (len(level.log_u), level.log_jumps.shape[1]))
        return super().values(weights._replace(levels=(level._replace(log_jumps=log_jumps),)))

    def completions(self) -> tuple[Move, ...]:
        return HierarchicalWeights(**vars(self)).completions()

    def _tables(self, key: Array, state: State, problem: Problem) -> tuple[State, Info]:
        """A word that follows i others of its topic in its document opens a table with probability w /
        (w + i).
        """
        table_key, latent_key = split(key)
        labels = state.labels
        root = state.weights.root
        earlier = earlier_alike(state, jnp.asarray(problem.members(labels)), self.tiers[0].size)
        weights = (problem.groups[0].levy.mass * jnp.exp(root.log_shares))[labels]
        opens = open_uniform(table_key, labels.shape) * (weights + earlier) <= weights
        level = self._with_tables(state.weights.levels[0], opens & (labels >= 0), labels, problem)
        log_u = latent_given_masses(latent_key, level.passed_up.sum(), root.log_total)
        return state._replace(weights=Weights(root._replace(log_u=log_u), (level,))), Info()
