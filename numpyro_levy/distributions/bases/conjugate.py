"""What the samplers ask of a conjugate base."""

from typing import Protocol, Self

from jax import Array
from numpyro.distributions import Distribution

from numpyro_levy.distributions.law import Law
from numpyro_levy.special.sums import ClusterSummary


class Tracker(Protocol):
    """A cluster's predictive law as a named tuple, cheap to update one observation at a time."""

    def log_prob(self, y: Array) -> Array: ...

    def observe(self, y: Array, sign: int) -> Self:
        """Add the observation (sign 1) or take it out (sign -1)."""
        ...


class ConjugateBase(Law):
    """A law of atoms whose posterior under its own kernel stays in the family."""

    def kernel(self, atom: Array) -> Distribution:
        """The law of an observation given its atom."""
        raise NotImplementedError

    def predictive(self) -> Distribution:
        """The law of an observation with the atom integrated out."""
        raise NotImplementedError

    def posterior(self, clusters: ClusterSummary) -> Self:
        """The posterior of every cluster's atom, with batch shape ``clusters.sizes.shape``."""
        raise NotImplementedError

    def log_normalizer(self) -> Array:
        """Posterior minus prior is the log marginal likelihood, up to a term for each observation."""
        raise NotImplementedError

    def tracker(self) -> Tracker:
        raise NotImplementedError
