"""The prior distribution of the number of clusters, for choosing a prior."""

import functools
import math

import numpy as np
from scipy.special import exprel, gammaln, logsumexp

from numpyro_levy._checks import count, parameter
from numpyro_levy.distributions.sticks import PitmanYorProcess
from numpyro_levy.measures import GeneralizedGammaProcess


@functools.lru_cache(maxsize=8)
def _log_stirling(n: int, discount: float, largest: int) -> np.ndarray:
    """The log sum of ∏ (1 - discount)_(size - 1) over partitions of n into k = 1..largest blocks."""
    k = np.arange(1, largest + 1)
    values = np.r_[0.0, np.full(largest - 1, -np.inf)]
    for m in range(1, n):
        joined = values + np.log(np.maximum(m - k * discount, 1e-300))
        values = np.logaddexp(joined, np.r_[-np.inf, values[:-1]])
    return values


def _log_weights(
    levy: GeneralizedGammaProcess | PitmanYorProcess, n: int, largest: int
) -> np.ndarray:
    """log V(n, k) of the Gibbs-type partition distribution."""
    k = np.arange(1, largest + 1)
    s = float(levy.discount)
    if isinstance(levy, PitmanYorProcess) or s == 0 or levy.rate == 0:
        theta = float(
            levy.concentration if isinstance(levy, PitmanYorProcess) else levy.mass * (s == 0)
        )
        return (
            np.r_[0.0, np.cumsum(np.log(theta + s * k[:-1]))]
            - gammaln(theta + n)
            + gammaln(theta + 1)
        )
    mass = float(levy.mass * levy.rate**s)
    if s < 0:
        return _log_finite_weights(mass / -s, -s, n, k)
    top = math.log1p(s * (2 * largest + 100) / mass) / s + math.log(n) + 10
    log_u, step = np.linspace(-40 / n - math.log1p(mass) - 10, top, 8001, retstep=True)
    log_rate = np.logaddexp(log_u, 0)
    common = n * (log_u - log_rate) - mass * log_rate * exprel(s * log_rate)
    integrals = np.array([logsumexp(common + j * s * log_rate) for j in k])
    return integrals + math.log(step) + k * math.log(mass) - gammaln(n)


def _log_finite_weights(mean: float, weight: float, n: int, k: np.ndarray) -> np.ndarray:
    """A sum over the Poisson number of components, given that there is at least one."""
    spare = np.arange(int(mean + 10 * mean**0.5 + 30))[:, None]
    total = (k + spare) * weight
    terms = (k + spare) * math.log(mean) - gammaln(spare + 1) + gammaln(total) - gammaln(total + n)
    return logsumexp(terms, axis=0) + k * math.log(weight) - mean - math.log(-math.expm1(-mean))


def prior_cluster_probabilities(
    levy: GeneralizedGammaProcess | PitmanYorProcess, num_observations: int
) -> np.ndarray:
    """P(K = k) for the number of clusters K among n observations, indexed by k = 0..n.

    It is V(n, k) times a generalised Stirling number, computed on the host in double precision for
    one generalised gamma or Pitman-Yor prior. Reference: Lijoi, Mena and Prünster (2007),
    Controlling the reinforcement in Bayesian non-parametric mixture models.

    >>> chances = nl.prior_cluster_probabilities(nl.GammaProcess(1.0), 3)
    >>> (6 * chances).round(6).tolist()
    [0.0, 2.0, 3.0, 1.0]
    """
    if not isinstance(levy, GeneralizedGammaProcess | PitmanYorProcess) or any(
        np.ndim(getattr(levy, name, 0)) for name in ("mass", "discount", "rate", "concentration")
    ):
        raise ValueError(
            f"levy = {levy}: the law is known for one generalised gamma or Pitman-Yor prior. For "
            "others, simulate from the model."
        )
    n = count("num_observations", num_observations)
    largest = 256
    while True:
        largest = min(largest, n)
        chances = np.exp(
            _log_stirling(n, float(levy.discount), largest) + _log_weights(levy, n, largest)
        )
        if largest == n or (chances.sum() > 0.5 and chances[-1] < 1e-18):
            return np.r_[0.0, chances, np.zeros(n - largest)]
        largest *= 4


def mass_for_clusters(
    mean: float, num_observations: int, discount: float = 0.0, rate: float = 1.0
) -> float:
    """The mass at which a generalised gamma prior expects `mean` clusters among n observations.

    It solves Σ k P(K = k) = mean with :func:`prior_cluster_probabilities`.

    >>> round(nl.mass_for_clusters(4.99002, 82), 3)
    1.0
    """
    from scipy.optimize import brentq  # slow to import

    n = count("num_observations", num_observations)
    mean = parameter("mean", mean)
    rate = parameter("rate", rate)

    def expected(log_mass: float) -> float:
        levy = GeneralizedGammaProcess(math.exp(log_mass), discount, rate)
        return prior_cluster_probabilities(levy, n) @ np.arange(n + 1)

    if not (least := expected(-20.0)) < mean < n:
        raise ValueError(
            f"mean = {mean:g}: at discount {discount:g}, {n} observations have between {least:.3g} "
            f"and {n} clusters on average, whatever the mass. Choose such a mean, or a lower discount."
        )
    high = 0.0
    while expected(high) < mean:
        high += 2
    return math.exp(brentq(lambda x: expected(x) - mean, -20.0, high, xtol=1e-10))
