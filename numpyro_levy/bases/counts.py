"""Conjugate bases for mixtures of counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import (
    Beta,
    BetaBinomial,
    Binomial,
    Distribution,
    Gamma,
    GammaPoisson,
    Poisson,
)
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import Numeric, Shape, as_float, float_info
from numpyro_levy._checks import count, parameter
from numpyro_levy.bases.conjugate import ConjugateBase
from numpyro_levy.random.basic import log_beta_pair, log_gamma
from numpyro_levy.special.elementary import (
    log_beta,
    log_beta_of_logit,
    log_gamma_evidence,
    log_gamma_of_log,
    log_rising,
    stirling_error,
)
from numpyro_levy.special.sums import ClusterSummary


def _is_count(y: Array) -> Array:
    return (y >= 0) & (y % 1 == 0)


class _PoissonTracker(NamedTuple):
    concentration: Array
    rate: Array

    def log_prob(self, y: Array) -> Array:
        a, b = self
        return log_rising(a, y) - gammaln(y + 1.0) - a * jnp.log1p(1 / b) - y * jnp.log1p(b)

    def observe(self, y: Array, sign: int) -> "_PoissonTracker":
        concentration = jnp.maximum(
            self.concentration + sign * y, float_info().eps * self.concentration
        )
        return _PoissonTracker(concentration, self.rate + sign)


class _CountPredictive(GammaPoisson):
    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        return _PoissonTracker(as_float(self.concentration), self.rate).log_prob(as_float(value))


class GammaPoissonBase(Gamma, ConjugateBase):
    """An atom is a Poisson mean with a Gamma(concentration, rate) prior.

    Atoms are scalars. After counts y_1..y_n the parameters are concentration + Σ y and rate + n.
    Reference: Gelman and others (2013), Bayesian Data Analysis, section 2.6.

    >>> float(nl.GammaPoissonBase(2.0, 0.5).predictive().mean)
    4.0
    """

    def __init__(
        self, concentration: Numeric, rate: Numeric, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(
            parameter("concentration", concentration),
            parameter("rate", rate),
            validate_args=validate_args,
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draws = jnp.exp(log_gamma(key, self.concentration, (*sample_shape, *self.batch_shape)))
        return jnp.maximum(draws / self.rate, float_info().tiny)

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        log_x = jnp.log(as_float(value))
        return log_gamma_of_log(self.concentration, log_x + jnp.log(self.rate)) - log_x

    def kernel(self, atom: Array) -> Distribution:
        return Poisson(atom)

    def predictive(self) -> Distribution:
        return _CountPredictive(self.concentration, self.rate)

    def posterior(self, clusters: ClusterSummary) -> "GammaPoissonBase":
        totals = jnp.round(clusters.sizes * clusters.means)
        return GammaPoissonBase(self.concentration + totals, self.rate + clusters.sizes)

    def log_normalizer(self) -> Array:
        a = as_float(self.concentration)
        return a * jnp.log(a / self.rate) + stirling_error(a) - jnp.log(a) / 2

    def log_evidence(self, clusters: ClusterSummary) -> Array:
        totals = jnp.round(clusters.sizes * clusters.means)
        return log_gamma_evidence(self.concentration, self.rate, totals, clusters.sizes)

    def log_carrier(self, rows: Array) -> Array:
        return jnp.where(_is_count(rows), -gammaln(rows + 1.0) - rows, -jnp.inf)

    def tracker(self) -> _PoissonTracker:
        return _PoissonTracker(
            *jnp.broadcast_arrays(as_float(self.concentration), as_float(self.rate))
        )


class _BinomialTracker(NamedTuple):
    successes: Array
    failures: Array
    trials: Array

    def log_prob(self, y: Array) -> Array:
        a, b, trials = self
        ways = gammaln(trials + 1) - gammaln(y + 1.0) - gammaln(trials - y + 1)
        return ways + log_rising(a, y) + log_rising(b, trials - y) - log_rising(a + b, trials)

    def observe(self, y: Array, sign: int) -> "_BinomialTracker":
        a, b, trials = self
        floor = float_info().eps * (a + b)
        return _BinomialTracker(
            jnp.maximum(a + sign * y, floor), jnp.maximum(b + sign * (trials - y), floor), trials
        )


class _BinomialPredictive(BetaBinomial):
    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        parts = (self.concentration1, self.concentration0, self.total_count)
        return _BinomialTracker(*map(as_float, parts)).log_prob(as_float(value))


class BetaBinomialBase(Beta, ConjugateBase):
    """An atom is the success probability of `total_count` trials, with a beta prior.

    Atoms are scalars. Successes add to concentration1 and failures to concentration0. If the
    number of trials varies, use a plain ``Beta`` base with a ``Binomial`` kernel. Reference:
    Gelman and others (2013), Bayesian Data Analysis, section 2.4.

    >>> float(nl.BetaBinomialBase(1.0, 3.0, total_count=8).predictive().mean)
    2.0
    """

    pytree_aux_fields = ("total_count",)

    def __init__(
        self,
        concentration1: Numeric,
        concentration0: Numeric,
        total_count: int,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.total_count = count("total_count", total_count)
        super().__init__(
            parameter("concentration1", concentration1),
            parameter("concentration0", concentration0),
            validate_args=validate_args,
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        draws = jnp.exp(log_beta_pair(key, self.concentration1, self.concentration0, shape)[0])
        return jnp.clip(draws, float_info().tiny, 1 - float_info().eps)

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        logs = jnp.log(as_float(value)), jnp.log1p(-as_float(value))
        return log_beta_of_logit(self.concentration1, self.concentration0, *logs) - sum(logs)

    def kernel(self, atom: Array) -> Distribution:
        return Binomial(self.total_count, atom)

    def predictive(self) -> Distribution:
        return _BinomialPredictive(self.concentration1, self.concentration0, self.total_count)

    def posterior(self, clusters: ClusterSummary) -> "BetaBinomialBase":
        successes = jnp.round(clusters.sizes * clusters.means)
        failures = jnp.maximum(clusters.sizes * self.total_count - successes, 0)
        return BetaBinomialBase(
            self.concentration1 + successes, self.concentration0 + failures, self.total_count
        )

    def log_normalizer(self) -> Array:
        return log_beta(self.concentration1, self.concentration0)

    def log_evidence(self, clusters: ClusterSummary) -> Array:
        # Unlike a difference of normalisers, this keeps its digits at any concentration.
        a = self.concentration1
        b = self.concentration0
        trials = clusters.sizes * self.total_count
        successes = jnp.round(clusters.sizes * clusters.means)
        failures = jnp.maximum(trials - successes, 0)
        return log_rising(a, successes) + log_rising(b, failures) - log_rising(a + b, trials)

    def log_carrier(self, rows: Array) -> Array:
        failures = self.total_count - rows
        ways = -gammaln(rows + 1.0) - gammaln(failures + 1.0)
        return jnp.where(_is_count(rows) & (failures >= 0), ways, -jnp.inf)

    def tracker(self) -> _BinomialTracker:
        parts = (self.concentration1, self.concentration0, self.total_count)
        return _BinomialTracker(*jnp.broadcast_arrays(*map(as_float, parts)))
