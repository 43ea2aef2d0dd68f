"""The generalised gamma family."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from numpyro_levy._arrays import Numeric, Shape, as_float, is_traced
from numpyro_levy._checks import parameter, require
from numpyro_levy.measures.base import Function, LevyMeasure
from numpyro_levy.special.elementary import exprel, log_rising
from numpyro_levy.special.gamma_inverse import log_gamma_inverse
from numpyro_levy.special.incomplete import log_lower_gamma, log_upper_gamma

# The closed forms of the tails lose their digits below this discount, so a table takes over.
LOWEST_CLOSED_DISCOUNT = -3.0
# A traced discount cannot choose the table. Below this, its tail is NaN and not a wrong number.
LOWEST_TRACED_DISCOUNT = -8.0


def needs_table(discount: Numeric) -> bool:
    return not is_traced(discount) and bool(np.any(np.asarray(discount) < LOWEST_CLOSED_DISCOUNT))


class GeneralizedGammaProcess(LevyMeasure):
    """ν(dv) = mass / Γ(1 - s) · v^(-1-s) e^(-rate v) dv, with s the discount, below 1.

    Normalised, it is the NGG prior. A larger discount gives more small clusters. A negative one
    gives finitely many: a Poisson(mass · rate^s / -s) number of Gamma(-s, rate) jumps, which is a
    mixture of finite mixtures with Dirichlet(-s) weights (Miller and Harrison 2018). The parameters
    broadcast against each other. Reference: Brix (1999), Generalized gamma measures and
    shot-noise Cox processes.

    >>> levy = nl.GeneralizedGammaProcess(mass=1.0, discount=0.5)
    >>> round(float(levy.tail(levy.inverse_tail(3.0))), 3)
    3.0
    """

    mass: Numeric
    discount: Numeric
    rate: Numeric
    is_tabulated = False

    def __init__(self, mass: Numeric, discount: Numeric, rate: Numeric = 1.0) -> None:
        self.mass = parameter("mass", mass)
        self.discount = parameter("discount", discount, -math.inf, 1.0)
        self.is_tabulated = needs_table(self.discount)
        self.rate = parameter("rate", rate, closed=True)
        if not is_traced((self.rate, self.discount)):
            cure = "without a positive discount the total mass is then infinite. Choose a positive rate."
            require(np.maximum(self.rate, self.discount) > 0, "rate", self.rate, cure)

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(*map(jnp.shape, (self.mass, self.discount, self.rate)))

    def log_density(self, v: Numeric) -> Array:
        v = as_float(v)
        log_v = jnp.log(jnp.where(v <= 0, 1.0, v))
        return jnp.where(v <= 0, -jnp.inf, self._log_mass(log_v) - log_v)

    def cumulant(self, order: Numeric) -> Array:
        log_moment = jnp.log(self.mass) + log_rising(1 - self.discount, order - 1)
        value = jnp.exp(log_moment + (self.discount - order) * self._log_safe_rate)
        return jnp.where(self._is_stable, jnp.inf, value)

    def laplace_exponent(self, u: Numeric) -> Array:
        u = as_float(u)
        tempered = self._tempered_exponent(jnp.log1p(u / jnp.exp(self._log_safe_rate)))
        power = jnp.where(self._is_stable, u, 1.0) ** self.discount
        return jnp.where(self._is_stable, self.mass * power / self._stable_discount, tempered)

    def laplace_exponent_at_log(self, log_u: Numeric) -> Array:
        tempered = self._tempered_exponent(jnp.logaddexp(log_u - self._log_safe_rate, 0.0))
        stable = self.mass * jnp.exp(self.discount * log_u) / self._stable_discount
        return jnp.where(self._is_stable, stable, tempered)

    def tilt(self, u: Numeric) -> "GeneralizedGammaProcess":
        u = parameter("u", u, closed=True)
        return self.with_scales(self.mass, self.rate + u)

    def with_scales(self, mass: Numeric, rate: Numeric) -> "GeneralizedGammaProcess":
        """The measure with this discount, and another mass and rate."""
        measure = GeneralizedGammaProcess(mass, self.discount, rate)
        measure.is_tabulated = self.is_tabulated
        return measure

    def log_tilted_rate(self, log_u: Numeric) -> Array:
        """log(rate + u)."""
        return jnp.where(self._is_stable, log_u, jnp.logaddexp(log_u, self._log_safe_rate))

    @property
    def _is_stable(self) -> Array:
        return as_float(self.rate) == 0

    @property
    def _log_safe_rate(self) -> Array:
        return jnp.log(jnp.where(self._is_stable, 1.0, self.rate))

    @property
    def _stable_discount(self) -> Array:
        return jnp.where(self._is_stable, self.discount, 1.0)

    @property
    def _log_constant(self) -> Array:
        return jnp.log(self.mass) - gammaln(1 - as_float(self.discount))

    @property
    def _log_tail_scale(self) -> Array:
        log_scale = self._log_constant + self.discount * self._log_safe_rate
        log_scale -= jnp.log(self._stable_discount)
        return jnp.where(self.discount < LOWEST_TRACED_DISCOUNT, jnp.nan, log_scale)

    def _tempered_exponent(self, log_ratio: Array) -> Array:
        scale = self.mass * jnp.exp(self.discount * self._log_safe_rate)
        return scale * log_ratio * exprel(self.discount * log_ratio)

    def _log_mass(self, x: Array) -> Array:
        damping = jnp.exp(jnp.minimum(x + self._log_safe_rate, 80.0))
        return self._log_constant - self.discount * x - jnp.where(self._is_stable, 0.0, damping)

    def _tail_functions(self) -> tuple[Function, Function]:
        if self.is_tabulated:
            return super()._tail_functions()

        def log_tail(x: Array) -> Array:
            tempered = log_upper_gamma(-self.discount, x + self._log_safe_rate)
            return self._log_tail_scale + jnp.where(self._is_stable, -self.discount * x, tempered)

        return log_tail, self._coordinate_at_tail

    def _coordinate_at_tail(self, log_t: Array) -> Array:
        if self.is_tabulated:
            return super()._coordinate_at_tail(log_t)
        log_t = log_t - self._log_tail_scale
        tempered = log_gamma_inverse(
            as_float(self.discount), jnp.where(self._is_stable, 0.0, log_t)
        )
        return jnp.where(
            self._is_stable, -log_t / self._stable_discount, tempered - self._log_safe_rate
        )

    def _log_count(self) -> Numeric:
        log_scale = self._log_constant + self.discount * self._log_safe_rate
        is_finite = self.discount < 0
        log_total = gammaln(jnp.where(is_finite, -as_float(self.discount), 1.0))
        return jnp.where(is_finite, log_scale + log_total, jnp.inf)

    def _log_cumulant_below(self, order: Numeric, x: Array) -> Array:
        if self.is_tabulated:
            return super()._log_cumulant_below(order, x)
        power = order - self.discount
        log_rate = self._log_safe_rate
        tempered = log_lower_gamma(power, x + log_rate) - power * log_rate
        return self._log_constant + jnp.where(self._is_stable, power * x - jnp.log(power), tempered)


class GammaProcess(GeneralizedGammaProcess):
    """ν(dv) = mass · v^(-1) e^(-rate v) dv. The total mass is Gamma(mass, rate).

    Normalised, it is the Dirichlet process with concentration `mass` (Ferguson 1973).

    >>> round(float(nl.GammaProcess(3.0, rate=2.0).cumulant(1)), 3)
    1.5
    """

    discount = 0.0

    def __init__(self, mass: Numeric, rate: Numeric = 1.0) -> None:
        self.mass = parameter("mass", mass)
        self.rate = parameter("rate", rate)


class InverseGaussianProcess(GeneralizedGammaProcess):
    """The generalised gamma process at discount 1/2 (Brix 1999).

    The total mass is inverse Gaussian, with mean mass / √rate and shape 2 mass².

    >>> round(float(nl.InverseGaussianProcess(1.0).cumulant(2)), 3)
    0.5
    """

    discount = 0.5

    def __init__(self, mass: Numeric, rate: Numeric = 1.0) -> None:
        self.mass = parameter("mass", mass)
        self.rate = parameter("rate", rate)


class StableProcess(GeneralizedGammaProcess):
    """ν(dv) = mass / Γ(1 - s) · v^(-1-s) dv, the generalised gamma process at rate 0 (Brix 1999).

    The total mass has no moments, so give :func:`crm` a `truncation`.

    >>> round(float(nl.StableProcess(1.0, 0.5).laplace_exponent(4.0)), 3)
    4.0
    """

    rate = 0.0

    def __init__(self, mass: Numeric, discount: Numeric) -> None:
        self.mass = parameter("mass", mass)
        self.discount = parameter("discount", discount, high=1.0)
