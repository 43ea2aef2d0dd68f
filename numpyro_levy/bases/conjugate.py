"""What the samplers ask of a conjugate base."""

from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from numpyro_levy._arrays import Numeric, PyTree, as_float
from numpyro_levy.distributions.law import Law
from numpyro_levy.special.sums import ClusterSummary, cluster_sums, summarize


class Tracker(Protocol):
    """A cluster's predictive distribution as a named tuple, cheap to update one observation at a time."""

    def log_prob(self, y: Array) -> Array: ...

    def observe(self, y: Array, sign: int) -> Self:
        """Add the observation (sign 1) or take it out (sign -1)."""
        ...


def log_prob_without(tracker: Tracker, y: Array) -> Array:
    """The density of one of a cluster's observations given the others. A tracker may know a shortcut."""
    if hasattr(tracker, "log_prob_without"):
        return tracker.log_prob_without(y)
    return tracker.observe(y, -1).log_prob(y)


class ConjugateBase(Law):
    """A distribution of atoms whose posterior under its own kernel stays in the family.

    A new base writes the first five methods, and the rest follow. The samplers see the data as
    *rows*: the observations along the first axis, each joined to its covariates if it has any.
    """

    takes_covariates = False
    # Whether NaN in an observation marks a missing cell, and is no error.
    takes_missing = False
    # Whether some missing cells cannot be integrated out, so that a Gibbs chain must hold them.
    imputes = False

    def kernel(self, atom: Array) -> Distribution:
        """The distribution of an observation given its atom."""
        raise NotImplementedError

    def predictive(self) -> Distribution:
        """The distribution of an observation with the atom integrated out."""
        raise NotImplementedError

    def posterior(self, clusters: ClusterSummary) -> Self:
        """The posterior of every cluster's atom, with batch shape ``clusters.sizes.shape``."""
        raise NotImplementedError

    def log_normalizer(self) -> Array:
        """Posterior minus prior is the log marginal likelihood, up to a term for each observation."""
        raise NotImplementedError

    def tracker(self) -> Tracker:
        raise NotImplementedError

    def as_rows(self, y: Numeric, covariates: Numeric) -> Array:
        return as_float(y)

    def row_log_prob(self, atom: Array, rows: Array) -> Array:
        """The kernel of one atom at each row."""
        return self.kernel(atom).log_prob(rows)

    def fill(self, key: Array, atom: Array, row: Array) -> Array:
        """One row with its missing values drawn, if the base `imputes`."""
        return self.kernel(atom).fill(key, row)

    def summarize(self, rows: Array, labels: Array, num_clusters: int) -> PyTree:
        """The sufficient statistics of each cluster, along the first axis of every leaf."""
        return summarize(rows, labels, num_clusters)

    def log_evidence(self, clusters: PyTree) -> Array:
        """Each cluster's log marginal likelihood, up to a term for each observation."""
        each = self.posterior(clusters).log_normalizer() - self.log_normalizer()
        return jnp.where(clusters.sizes > 0, each, 0.0)

    def sample_posterior(self, key: Array, clusters: PyTree) -> Array:
        return self.posterior(clusters).sample(key)

    def trackers(self, clusters: PyTree) -> Tracker:
        return self.posterior(clusters).tracker()

    def log_carrier(self, rows: Array) -> Array:
        """Each row's term that `log_evidence` leaves out, up to a constant. It matters if rows move."""
        return self._log_terms_left_out(rows)

    def _log_terms_left_out(self, rows: Array) -> Array:
        """A row alone shows its own."""
        alone = self.summarize(rows, jnp.arange(len(rows)), len(rows))
        return jax.vmap(self.tracker().log_prob)(rows) - self.log_evidence(alone)

    def log_marginal(self, rows: Array, labels: Array, num_clusters: int) -> Array:
        """Each cluster's whole log marginal likelihood."""
        together = self.log_evidence(self.summarize(rows, labels, num_clusters))
        return together + cluster_sums(self._log_terms_left_out(rows), labels, num_clusters)
