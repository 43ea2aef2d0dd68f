"""The conjugate base of mixtures of categories."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import CategoricalProbs, Dirichlet, Distribution

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info
from numpyro_levy._checks import parameter
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.special.elementary import log_rising
from numpyro_levy.special.sums import cluster_sizes


class _Category(CategoricalProbs):
    """It also takes categories that are stored as floats, as in a table with missing values."""

    def log_prob(self, value: Numeric) -> Array:
        if self.batch_shape:
            return super().log_prob(jnp.asarray(value, jnp.int32))
        found = jnp.take(jnp.log(self.probs), jnp.asarray(value, jnp.int32), mode="clip")
        return jnp.where(self.support(value), found, -jnp.inf)


class _Counts(NamedTuple):
    sizes: Array
    counts: Array


class _Tracker(NamedTuple):
    concentration: Array
    total: Array

    def log_prob(self, y: Array) -> Array:
        return jnp.log(jnp.take(self.concentration, y.astype(jnp.int32), mode="clip") / self.total)

    def observe(self, y: Array, sign: int) -> "_Tracker":
        changed = self.concentration + sign * (jnp.arange(len(self.concentration)) == y)
        return _Tracker(jnp.maximum(changed, float_info().tiny), self.total + sign)


class DirichletCategoricalBase(Dirichlet, ConjugateBase):
    """An atom holds the probabilities of V categories, with a Dirichlet(concentration) prior.

    `concentration` is a vector of length V, and an observation is a category from 0 to V - 1.
    Counts add to the concentration. Under a hierarchy of measures, with words as the categories
    and documents as the groups, the mixture is a topic model. Reference: Teh, Jordan, Beal and Blei
    (2006), Hierarchical Dirichlet processes.

    >>> nl.DirichletCategoricalBase([1.0, 3.0]).predictive().probs.tolist()
    [0.25, 0.75]
    """

    def __init__(self, concentration: Numeric, *, validate_args: bool | None = None) -> None:
        concentration = parameter("concentration", concentration)
        if jnp.shape(concentration)[-1:] in ((), (0,)):
            raise ValueError(
                f"concentration has shape {jnp.shape(concentration)}: give one number for each "
                "category, such as numpy.full(num_categories, 0.5)."
            )
        super().__init__(concentration, validate_args=validate_args)

    @staticmethod
    def _draw(key: Array, concentration: Array) -> Array:
        # A small concentration gives probabilities that underflow, and 0 is outside the support.
        return jnp.maximum(jax.nn.softmax(log_gamma(key, concentration)), float_info().tiny)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self._draw(key, jnp.broadcast_to(self.concentration, self.shape(sample_shape)))

    def kernel(self, atom: Array) -> Distribution:
        return _Category(atom, validate_args=False)

    def predictive(self) -> Distribution:
        return self.kernel(self.mean)

    def summarize(self, rows: Array, labels: Array, num_clusters: int) -> _Counts:
        (size,) = self.event_shape
        cells = jnp.where(labels < 0, -1, labels * size + rows.astype(labels.dtype))
        counts = cluster_sizes(cells, num_clusters * size).reshape(num_clusters, size)
        return _Counts(counts.sum(1), counts)

    def log_evidence(self, clusters: _Counts) -> Array:
        prior = as_float(self.concentration)
        return log_rising(prior, clusters.counts).sum(1) - log_rising(prior.sum(), clusters.sizes)

    def sample_posterior(self, key: Array, clusters: _Counts) -> Array:
        return self._draw(key, self.concentration + clusters.counts)

    def log_carrier(self, rows: Array) -> Array:
        return jnp.where(
            (rows >= 0) & (rows < self.event_shape[0]) & (rows % 1 == 0), 0.0, -jnp.inf
        )

    def tracker(self) -> _Tracker:
        return _Tracker(as_float(self.concentration), as_float(self.concentration).sum())

    def trackers(self, clusters: _Counts) -> _Tracker:
        prior = self.tracker()
        return _Tracker(prior.concentration + clusters.counts, prior.total + clusters.sizes)
