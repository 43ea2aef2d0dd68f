"""The stable-beta family, whose jumps are probabilities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_float, is_traced
from numpyro_levy._checks import parameter, require
from numpyro_levy.measures.base import Function, LevyMeasure
from numpyro_levy.measures.generalized_gamma import (
    LOWEST_TRACED_DISCOUNT,
    needs_table,
)
from numpyro_levy.special.elementary import log_beta, log_hit_probability, log_rising
from numpyro_levy.special.gamma_inverse import approximate_log_gamma_inverse
from numpyro_levy.special.incomplete import log_lower_beta, log_upper_beta


class StableBetaProcess(LevyMeasure):
    """ν(dv) = mass · Γ(1+c) / (Γ(1-s) Γ(c+s)) · v^(-1-s) (1-v)^(c+s-1) dv on (0, 1).

    Here s < 1 is the discount and c > -s the concentration. The mean total is `mass`. A negative
    discount gives a finite pool: a Poisson(mass · c / -s) number of Beta(-s, c + s) jumps. The
    parameters broadcast against each other. Reference: Teh and Görür (2009), Indian buffet
    processes with power-law behavior.

    >>> round(float(nl.StableBetaProcess(1.0, 0.5, 1.0).cumulant(2)), 3)
    0.25
    """

    upper_bound = 1.0
    mass: Numeric
    discount: Numeric
    concentration: Numeric
    is_tabulated = False

    def __init__(self, mass: Numeric, discount: Numeric, concentration: Numeric) -> None:
        self.mass = parameter("mass", mass)
        self.discount = parameter("discount", discount, -math.inf, 1.0)
        self.is_tabulated = needs_table(self.discount)
        self.concentration = parameter("concentration", concentration, low=-math.inf)
        if not is_traced((self.discount, self.concentration)):
            cure = f"choose a concentration above -discount, with discount = {self.discount}."
            above = np.add(self.concentration, self.discount) > 0
            require(above, "concentration", self.concentration, cure)

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(*map(jnp.shape, (self.mass, self.discount, self.concentration)))

    def log_density(self, v: Numeric) -> Array:
        v = as_float(v)
        outside = (v <= 0) | (v >= 1)
        v = jnp.where(outside, 0.5, v)
        shape = (self._power - 1) * jnp.log1p(-v) - (1 + self.discount) * jnp.log(v)
        return jnp.where(outside, -jnp.inf, self._log_constant + shape)

    def cumulant(self, order: Numeric) -> Array:
        ratio = log_rising(1 - self.discount, order - 1) - log_rising(
            1 + self.concentration, order - 1
        )
        return self.mass * jnp.exp(ratio)

    def unseen_after(self, num_rows: Numeric) -> "StableBetaProcess":
        """(1 - v)^n ν(dv): the features that none of n Bernoulli rows has shown."""
        later = self.concentration + num_rows
        shrink = log_rising(later + 1, self.discount - 1) - log_rising(
            self.concentration + 1, self.discount - 1
        )
        return StableBetaProcess(self.mass * jnp.exp(shrink), self.discount, later)

    @property
    def _power(self) -> Numeric:
        return self.concentration + self.discount

    @property
    def _log_constant(self) -> Array:
        return jnp.log(self.mass) - log_beta(1 - self.discount, self._power)

    def _log_mass(self, x: Array) -> Array:
        shape = self._power * jax.nn.log_sigmoid(-x) - self.discount * jax.nn.log_sigmoid(x)
        return self._log_constant + shape

    def _tail_functions(self) -> tuple[Function, Function]:
        if self.is_tabulated:
            return super()._tail_functions()
        discount, power, log_constant = self.discount, self._power, self._log_constant

        def guess(log_t: Array) -> Array:
            # w = -log(1 - v) has nearly a generalised gamma tail, with rate `power`.
            log_rate = jnp.log(power)
            log_scaled = log_t - log_constant - discount * log_rate
            log_w = approximate_log_gamma_inverse(discount, log_scaled) - log_rate
            return log_hit_probability(log_w) + jnp.exp(log_w)

        def log_tail(x: Array) -> Array:
            value = log_constant + log_upper_beta(-discount, power, x)
            return jnp.where(discount < LOWEST_TRACED_DISCOUNT, jnp.nan, value)

        return log_tail, guess

    def _log_count(self) -> Numeric:
        is_finite = self.discount < 0
        count = self.mass * self.concentration / jnp.where(is_finite, -self.discount, 1.0)
        return jnp.where(is_finite, jnp.log(jnp.where(is_finite, count, 1.0)), jnp.inf)

    def _log_cumulant_below(self, order: Numeric, x: Array) -> Array:
        if self.is_tabulated:
            return super()._log_cumulant_below(order, x)
        return self._log_constant + log_lower_beta(order - self.discount, self._power, x)


class BetaProcess(StableBetaProcess):
    """ν(dv) = mass · c · v^(-1) (1-v)^(c-1) dv on (0, 1), with c the concentration (Hjort 1990).

    >>> round(float(nl.BetaProcess(2.0, 1.0).inverse_tail(2.0)), 4)  # e^-1
    0.3679
    """

    discount = 0.0

    def __init__(self, mass: Numeric, concentration: Numeric) -> None:
        self.mass = parameter("mass", mass)
        self.concentration = parameter("concentration", concentration)
