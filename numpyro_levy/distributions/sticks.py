"""The weights of Dirichlet and Pitman-Yor processes, in size-biased and in ranked order."""

import math
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import Distribution, Gamma, constraints
from numpyro.distributions.util import validate_sample

from numpyro_levy._arrays import Numeric, Shape, as_float, is_traced
from numpyro_levy._checks import count, parameter
from numpyro_levy.distributions.ferguson_klass import exp_above_floor
from numpyro_levy.distributions.latent import Check, LatentDistribution
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.basic import log_beta_pair
from numpyro_levy.random.ferguson_klass import log_jumps_at
from numpyro_levy.random.ranked import (
    normalize_ranked,
    pitman_yor_parameters,
    poisson_dirichlet_weights,
)
from numpyro_levy.special.dickman import log_dickman
from numpyro_levy.special.elementary import (
    exp_excess,
    log1prel,
    log_beta,
    log_hit_probability,
    stirling_error,
)
from numpyro_levy.special.incomplete import log_upper_gamma
from numpyro_levy.special.quadrature import along_first_axis


class _Weights(LatentDistribution):
    arg_constraints = {
        "concentration": constraints.greater_than(-1.0),
        "discount": constraints.unit_interval,
    }
    value_constraint = Check("simplex", 1, lambda w: (w >= 0).all(-1) & (abs(w.sum(-1) - 1) < 1e-4))

    def __init__(
        self,
        concentration: Numeric,
        discount: Numeric = 0.0,
        truncation: int | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration, self.discount = pitman_yor_parameters(concentration, discount)
        batch_shape = jnp.broadcast_shapes(jnp.shape(self.concentration), jnp.shape(self.discount))
        super().__init__(
            batch_shape, (count("truncation", truncation) + 1,), validate_args=validate_args
        )

    @property
    def truncation(self) -> int:
        return self.event_shape[0] - 1


class GEM(_Weights):
    """Stick-breaking weights: w_k = V_k ∏_{j<k} (1 - V_j), with V_k ~ Beta(1 - s, θ + k s).

    θ > -s is the concentration and s the discount. A value holds `truncation` weights and then
    what is left of the stick. Weights below 1e-30 (1e-290 in float64) are raised to it, so that
    `log_prob` stays finite; a latent site under NUTS is exact all the same. Reference: Pitman and
    Yor (1997), The two-parameter Poisson-Dirichlet distribution.

    >>> [round(w, 3) for w in nl.GEM(1.0, truncation=2).mean.tolist()]
    [0.5, 0.25, 0.25]
    """

    @property
    def latent_size(self) -> int:
        return self.truncation

    @property
    def _beta_parameters(self) -> list[Array]:
        s = as_float(self.discount)[..., None]
        ranks = np.arange(1, self.truncation + 1)
        return jnp.broadcast_arrays(1 - s, as_float(self.concentration)[..., None] + ranks * s)

    @staticmethod
    def _break(log_taken: Array, log_left: Array) -> Array:
        zero = jnp.zeros_like(log_taken[..., :1])
        before = jnp.concatenate([zero, jnp.cumsum(log_left, axis=-1)], axis=-1)
        return exp_above_floor(before + jnp.concatenate([log_taken, zero], axis=-1))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        a, b = self._beta_parameters
        return self._break(*log_beta_pair(key, a, b, (*sample_shape, *a.shape)))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        a, b = self._beta_parameters
        value = as_float(value)
        log_left = jnp.log(jax.lax.cumsum(value, value.ndim - 1, reverse=True)[..., 1:])
        factors = (a - 1) * jnp.log(value[..., :-1]) - log_left - log_beta(a, b)
        return factors.sum(-1) + b[..., -1] * log_left[..., -1]

    # The latent is log(-b log(1 - V)). At discount 0 its distribution is free of the concentration.

    def from_latent(self, x: Array) -> Array:
        log_hazard = x - jnp.log(self._beta_parameters[1])
        return self._break(log_hit_probability(log_hazard), -jnp.exp(log_hazard))

    def to_latent(self, value: Array) -> Array:
        left = jax.lax.cumsum(value, value.ndim - 1, reverse=True)[..., 1:]
        return jnp.log(self._beta_parameters[1] * jnp.log1p(value[..., :-1] / left))

    def latent_log_prob(self, x: Array) -> Array:
        a, b = self._beta_parameters
        log_hazard = x - jnp.log(b)
        return (
            (a - 1) * log_hit_probability(log_hazard) + log_hazard - jnp.exp(x) - log_beta(a, b)
        ).sum(-1)

    @property
    def mean(self) -> Array:
        a, b = self._beta_parameters
        return self._break(jnp.log(a / (a + b)), jnp.log(b / (a + b)))

    @property
    def variance(self) -> Array:
        a, b = self._beta_parameters
        total = (a + b) * (a + b + 1)
        return (
            self._break(jnp.log(a * (a + 1) / total), jnp.log(b * (b + 1) / total)) - self.mean**2
        )


# The weights made from latent jumps, by identity. Their density is that of the jumps.
_FROM_LATENT: "weakref.WeakValueDictionary[tuple, Any]" = weakref.WeakValueDictionary()
SPARE_JUMPS = 40
# The density is tabulated up to a remainder of this many times the last weight, and is NaN beyond.
TRACED_REACH, MAX_REACH = 256, 2**14


class PoissonDirichlet(_Weights):
    """The `truncation` largest Pitman-Yor weights, in decreasing order, and then their remainder.

    Draws are exact: ranked jumps and their exact remainder, normalised. At discount 0 the density
    of weights w and remainder r is θ^M r^(θ-1) ρ(r / w_M) / ∏ w_k, with ρ the generalised Dickman
    function (Watterson 1976). At other discounts the distribution can only be a latent site.
    NUTS and autoguides work on latent jumps: 40 more than `truncation`, and a log-normal variable
    with the exact mean and variance for the sum of the rest.
    References: Dassios and Zhang (2023); Pitman and Yor (1997).

    >>> round(float(nl.PoissonDirichlet(1.0, truncation=3).mean[0]), 4)  # Golomb-Dickman
    0.6243
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        return poisson_dirichlet_weights(
            key, self.concentration, self.discount, self.truncation, shape, "inversion"
        )

    def _tag(self, weights: Numeric) -> tuple:
        return id(weights), *(
            x if isinstance(x, float) else id(x) for x in (self.concentration, self.discount)
        )

    def log_prob(self, value: Numeric) -> Array:
        if _FROM_LATENT.get(self._tag(value)) is value:
            return jnp.zeros(
                jnp.asarray(value).shape[:-1]
            )  # The latent jumps carry the whole density.
        if not self.has_density:
            raise NotImplementedError(
                f"discount = {self.discount}: PoissonDirichlet has a density only at a constant discount "
                "of 0. Under NUTS, make it a latent site, which needs none, or use GEM, "
                "the same weights in size-biased order, or crm with a PitmanYorProcess."
            )
        value = as_float(value)
        weights = value[..., :-1]
        rest = value[..., -1]
        ratio = rest / weights[..., -1]
        theta = as_float(self.concentration)
        reach = (
            TRACED_REACH
            if is_traced(ratio)
            else 2
            ** math.ceil(math.log2(np.clip(np.nan_to_num(ratio).max(initial=1), 16, MAX_REACH)))
        )
        ratio = jnp.broadcast_to(ratio, jnp.broadcast_shapes(ratio.shape, self.batch_shape))
        by_member = jax.vmap(lambda theta, t: log_dickman(theta, t, reach), (0, -1), -1)
        thetas = jnp.broadcast_to(theta, ratio.shape[ratio.ndim - len(self.batch_shape) :]).reshape(
            -1
        )
        log_small = by_member(thetas, ratio.reshape(-1, len(thetas))).reshape(ratio.shape)
        log_prob = (
            self.truncation * jnp.log(theta) + xlogy(theta - 1, rest) - jnp.log(weights).sum(-1)
        )
        is_valid = self.support(value) & jnp.all(jnp.diff(weights) <= 0, axis=-1)
        return jnp.where(is_valid, log_prob + log_small, -jnp.inf)

    @property
    def has_density(self) -> bool:
        return not is_traced(self.discount) and not np.any(self.discount)

    # The latent vector: the random mass, the extra jump, the remainder's noise, the arrival gaps.

    @property
    def latent_size(self) -> int:
        return 3 + self.truncation + SPARE_JUMPS

    @property
    def _mass_shape(self) -> Array:
        return (self.concentration + self.discount) / jnp.maximum(self.discount, 1e-8)

    def from_latent(self, x: Array) -> Array:
        weights = self._weights_at(x)
        _FROM_LATENT[self._tag(weights)] = weights
        return weights

    @jax.jit
    def _weights_at(self, x: Array) -> Array:
        mass = (self.concentration + self.discount) * jnp.exp(
            x[..., 0] / jnp.sqrt(self._mass_shape)
        )
        levy = GeneralizedGammaProcess(mass, self.discount)
        log_jumps = log_jumps_at(levy, jnp.cumsum(jnp.exp(x[..., 3:]), axis=-1))
        log_mean, log_variance = (levy.log_dropped_cumulant(k, log_jumps[..., -1]) for k in (1, 2))
        spread = jax.nn.softplus(log_variance - 2 * log_mean)
        log_remainder = log_mean + jnp.sqrt(spread) * x[..., 2] - spread / 2
        log_extra = jnp.broadcast_to(x[..., 1], log_remainder.shape)
        return normalize_ranked(log_jumps, log_extra, log_remainder, self.truncation)

    def to_latent(self, value: Array) -> Array:
        """The map has no inverse. NumPyro asks for one only to start from, so give the centre."""
        return jnp.zeros((*value.shape[:-1], self.latent_size))

    def latent_log_prob(self, x: Array) -> Array:
        shape = self._mass_shape
        s = as_float(self.discount)
        mass = -shape * exp_excess(x[..., 0] / jnp.sqrt(shape)) - stirling_error(shape)
        extra = (1 - s) * x[..., 1] - jnp.exp(x[..., 1]) - gammaln(1 - s)
        gaps = (x[..., 3:] - jnp.exp(x[..., 3:])).sum(-1)
        return mass + extra - x[..., 2] ** 2 / 2 + gaps - math.log(2 * math.pi)

    @property
    def mean(self) -> Array:
        """E J_k = ∫ P(k jumps exceed v) dv, and the Gamma(θ + 1) total is independent of the shares."""
        s = as_float(self.discount)
        power = as_float(self.concentration + self.discount)
        step = 0.1
        log_v = along_first_axis(np.arange(-30, 4.5, step), len(self.batch_shape))
        tail, extra_above = (
            jnp.exp(log_upper_gamma(a, log_v) - gammaln(1 - s)) for a in (-s, 1 - s)
        )
        # The number of other jumps above v is negative binomial.
        ranks = along_first_axis(np.arange(self.truncation), tail.ndim)
        log_ratios = jnp.log((power + ranks * s) * tail / ((ranks + 1) * (1 + s * tail)) + 1e-37)
        log_none = -power * tail * log1prel(s * tail)
        chances = jnp.exp(log_none + jnp.cumsum(log_ratios, 0) - log_ratios)
        at_least = (
            -jnp.expm1(log_none) - (jnp.cumsum(chances, 0) - chances[0]) + extra_above * chances
        )
        means = step * (jnp.maximum(at_least, 0) * jnp.exp(log_v)).sum(1) / (self.concentration + 1)
        return jnp.moveaxis(jnp.concatenate([means, 1 - means.sum(0, keepdims=True)]), 0, -1)


class PitmanYorProcess:
    """A prior for :func:`crm` whose normalised measure is a Pitman-Yor process.

    It is a generalised gamma process with the given discount s whose mass is random,
    Gamma(θ / s, 1 / s), so ``crm("g", …)`` gains a site ``g_mass``. The concentration θ and the
    discount must be positive: :class:`StableProcess` is θ = 0 and :class:`GammaProcess` is s = 0.
    Reference: Pitman and Yor (1997), Proposition 21.

    >>> round(float(nl.PitmanYorProcess(2.0, 0.5).mass_prior().variance), 3)
    1.0
    """

    def __init__(self, concentration: Numeric, discount: Numeric) -> None:
        self.concentration = parameter("concentration", concentration)
        self.discount = parameter("discount", discount, high=1.0)

    def mass_prior(self) -> Distribution:
        return Gamma(self.concentration / self.discount, 1 / self.discount)
