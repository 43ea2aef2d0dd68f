"""The jump site of a `crm` whose base is another measure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, Shape, as_float, is_traced
from numpyro_levy._checks import require
from numpyro_levy.distributions.latent import LatentDistribution
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.tempered_stable import log_unit_rate_total, zolotarev_exponent
from numpyro_levy.special.elementary import exp_excess, exprel, log1prel, log_gamma_of_log
from numpyro_levy.special.quadrature import along_first_axis
from numpyro_levy.special.roots import decreasing_root

# A smaller mass would overflow the gradients. An atom this light is never chosen either way.
LOG_SMALLEST_MASS = math.log(1e-12)
# The trapezoid rule over the logit of Zolotarev's angle. Closer to π, float32 cannot resolve it.
ANGLE_STEP = 0.35
ANGLE_LOGITS = np.arange(-14.0, 13.0, ANGLE_STEP)


def has_no_discount(levy: GeneralizedGammaProcess) -> bool:
    """Whether it is a gamma process for certain, whose formulas are much the cheaper."""
    return not is_traced(levy.discount) and not np.any(levy.discount)


class SharedJumps(LatentDistribution):
    """The log masses that a generalised gamma measure puts on the atoms of a discrete base.

    They are independent. The one on an atom of weight p is the total of the measure with its mass
    multiplied by p: Gamma(mass · p, rate) at discount 0, and tempered stable above. That distribution is
    the margin of a density with a closed form in the total and an angle (Zolotarev 1986), and NUTS
    samples both, so it is exact. `log_prob` integrates the angle out.
    """

    value_constraint = constraints.real_vector
    has_moving_bijection = False  # The deterministic site of crm makes NumPyro rerun the model.
    pytree_data_fields = ("log_mass", "discount", "log_rate")
    pytree_aux_fields = ("is_gamma",)

    def __init__(self, levy: GeneralizedGammaProcess, log_shares: Array) -> None:
        if not isinstance(levy, GeneralizedGammaProcess):
            raise TypeError(
                f"levy = {levy!r}: a crm whose base is a measure needs a GammaProcess, a "
                "GeneralizedGammaProcess or a PitmanYorProcess."
            )
        for name, holds, cure in (
            ("discount", levy.discount >= 0, "a group could have no jumps. Choose 0 or more."),
            ("rate", levy.rate > 0, "a group's measure needs a positive rate."),
        ):
            require(holds, name, getattr(levy, name), cure)
        self.is_gamma = has_no_discount(levy)
        mass, self.discount, rate = (
            as_float(x)[..., None] for x in (levy.mass, levy.discount, levy.rate)
        )
        self.log_rate = jnp.log(rate)
        # In units of 1 / rate, the rate is 1 and this is the mass.
        log_mass = jnp.log(mass) + self.discount * self.log_rate + log_shares
        self.log_mass = jnp.maximum(log_mass, LOG_SMALLEST_MASS)
        super().__init__(self.log_mass.shape[:-1], log_shares.shape[-1:])

    @property
    def latent_size(self) -> int:
        return self.event_shape[0] * (1 if self.is_gamma else 2)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        mass = jnp.broadcast_to(jnp.exp(self.log_mass), self.shape(sample_shape))
        if self.is_gamma:
            return log_gamma(key, mass) - self.log_rate
        mass, discount = jax.lax.stop_gradient(jnp.broadcast_arrays(mass, self.discount))
        return log_unit_rate_total(key, mass, discount) - self.log_rate

    @property
    def _odds(self) -> Array:
        return jnp.maximum(self.discount, 1e-8) / (1 - self.discount)

    def _angle_exponent(self, angle_logit: Array) -> Array:
        angle = math.pi * jax.nn.sigmoid(jnp.clip(angle_logit, -30.0, 14.0))
        return jnp.maximum(zolotarev_exponent(angle, jnp.maximum(self.discount, 1e-8)), 0.0)

    def _log_joint(self, log_total: Array, angle_logit: Array | None) -> Array:
        """The density of a log total at rate 1, and of its angle's logit if it has one."""
        mass = jnp.exp(self.log_mass)
        if angle_logit is None:
            return log_gamma_of_log(mass, log_total)
        exponent = self._angle_exponent(angle_logit)
        log_zeta = self.discount * exponent
        odds = self._odds
        offset = log_total - self.log_mass - log_zeta
        excess = exp_excess(jnp.minimum(jnp.stack([offset, -odds * offset]), 50.0))
        penalty = exponent * exprel(log_zeta) + jnp.exp(log_zeta) * (excess[0] + excess[1] / odds)
        log_stretch = jax.nn.log_sigmoid(angle_logit) + jax.nn.log_sigmoid(-angle_logit)
        return self.log_mass + log_zeta - odds * offset - mass * penalty + log_stretch

    def log_prob(self, value: Numeric) -> Array:
        log_total = as_float(value) + self.log_rate
        if self.is_gamma:
            return self._log_joint(log_total, None).sum(-1)
        terms = self._log_joint(log_total, along_first_axis(ANGLE_LOGITS, log_total.ndim))
        return (jax.nn.logsumexp(terms, axis=0) + math.log(ANGLE_STEP)).sum(-1)

    def _log_total(self, x: Array, angle_logit: Array | None) -> Array:
        """An increasing map under which x is nearly standard, however light the atom is."""
        log_zeta = 0.0 if angle_logit is None else self.discount * self._angle_exponent(angle_logit)
        log_scale = self.log_mass + log_zeta
        # A heavy atom's total is close to normal, with a relative spread of 1 / √mass.
        x = x * jnp.sqrt(1 + jnp.exp(self.log_mass) / 4)
        depth = jax.nn.softplus(-x) * jnp.exp(-log_scale)
        left = depth if angle_logit is None else depth * log1prel(self._odds * depth)
        return jnp.logaddexp(log_scale, jnp.log(jax.nn.softplus(x + log_scale) + 1e-30)) - left

    def _split(self, x: Array) -> tuple[Array, Array | None]:
        size = self.event_shape[0]
        return (x, None) if self.is_gamma else (x[..., :size], x[..., size:])

    def from_latent(self, x: Array) -> Array:
        return self._log_total(*self._split(x)) - self.log_rate

    def to_latent(self, value: Array) -> Array:
        """A total does not determine its angle, so the angle is put at the centre."""
        angle = None if self.is_gamma else jnp.zeros_like(value)
        x = decreasing_root(
            lambda x: jnp.arcsinh(value + self.log_rate) - jnp.arcsinh(self._log_total(x, angle)),
            jnp.zeros_like(value),
        )
        return x if angle is None else jnp.concatenate([x, angle], axis=-1)

    def latent_log_prob(self, x: Array) -> Array:
        x, angle = self._split(x)
        log_total, slope = jax.jvp(lambda x: self._log_total(x, angle), (x,), (jnp.ones_like(x),))
        return (self._log_joint(log_total, angle) + jnp.log(slope)).sum(-1)
