"""The base class, which derives everything about a Lévy measure from its density."""

import hashlib
import math
import re
from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    as_float,
    by_precision,
    compiled,
    concretely,
    float_info,
    is_traced,
)
from numpyro_levy._checks import parameter
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.special.elementary import log1mexp, log_hit_probability
from numpyro_levy.special.quadrature import LOG_ZERO, UpperIntegral, along_first_axis
from numpyro_levy.special.roots import decreasing_root

# A density is evaluated for coordinates within this range, and is a power law outside it.
REACH = 40.0

Function = Callable[[Array], Array]


class _CheckedOnConstruction(ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        measure = super().__call__(*args, **kwargs)
        if not cls.__module__.startswith("numpyro_levy.") and not is_traced(measure):
            _check_density(measure)
        return measure


class LevyMeasure(AttributeTree, metaclass=_CheckedOnConstruction):
    """The jump intensity ν(dv) of a completely random measure.

    Subclass it and give :meth:`log_density`, and ``upper_bound`` if the jumps have one. The tail,
    its inverse, cumulants, Laplace exponent, tilting and their gradients then come from one
    table of the density, which must be smooth inside its range. Floating attributes are the
    pytree's leaves. Parameters broadcast to ``batch_shape``, and arguments against that.

    Reference: Wolpert and Ickstadt (1998), Simulation of Lévy random fields.

    >>> class Tempered(nl.LevyMeasure):
    ...     def __init__(self, mass):
    ...         self.mass = mass
    ...     def log_density(self, v):
    ...         return jnp.log(self.mass / v) - v
    >>> round(float(Tempered(3.0).cumulant(2)), 3)
    3.0
    """

    upper_bound: Any = math.inf
    _lower_bound: Any = 0.0
    _static_names = ("upper_bound",)

    def _flatten(self) -> tuple[list[Any], tuple]:
        """JAX reuses a program for equal structures, so a user's density is made part of its structure."""
        is_own = type(self).__module__.startswith("numpyro_levy.")
        if not is_own and "_leaf_names" not in vars(self):
            vars(self).pop("_density", None)
            self._density = _digest_of_density(self._unflatten, *super()._flatten())
        return super()._flatten()

    @abstractmethod
    def log_density(self, v: Numeric) -> Array:
        """log ν(v), the log density of jumps of size v."""

    @property
    def batch_shape(self) -> Shape:
        return jax.eval_shape(lambda: self._log_mass(as_float(0.0))).shape

    def log_intensity(self, log_v: Numeric) -> Array:
        """log(v ν(v)), the log density of log jumps, also where v itself would underflow."""
        log_v = as_float(log_v)
        x = self._coordinate(log_v)
        outside = (log_v > jnp.log(self.upper_bound)) | (log_v < jnp.log(self._lower_bound))
        return jnp.where(outside, -jnp.inf, self._log_mass(x) - self._log_stretch(x))

    def tail(self, v: Numeric) -> Array:
        """ν((v, ∞)), the expected number of jumps above v."""
        return jnp.exp(self.log_tail(jnp.log(as_float(v))))

    @compiled
    def log_tail(self, log_v: Numeric) -> Array:
        """log ν((v, ∞)) as a function of log v."""
        log_v = as_float(log_v)
        x = self._coordinate(jnp.where(jnp.isinf(log_v), -1.0, log_v))
        value = jnp.where(log_v == -jnp.inf, self._log_count(), self._tail_functions()[0](x))
        return jnp.where(log_v >= jnp.log(self.upper_bound), -jnp.inf, value)

    def inverse_tail(self, t: Numeric) -> Array:
        """The jump whose tail is t, or 0 if the measure has fewer than t jumps in all."""
        return jnp.exp(self.log_inverse_tail(t))

    @compiled
    def log_inverse_tail(self, t: Numeric) -> Array:
        """The log of the jump whose tail is t."""
        log_t = jnp.log(as_float(t))
        log_count = self._log_count()
        absent = log_t >= log_count
        largest = log_t == -jnp.inf
        log_t = jnp.where(absent | largest, jnp.minimum(log_count - 1, 0.0), log_t)
        x = self._coordinate_at_tail(log_t)
        log_jump = jnp.where(largest, jnp.log(self.upper_bound), self._log_jump(x))
        return jnp.where(absent, -jnp.inf, log_jump)

    def cumulant(self, order: Numeric) -> Array:
        """∫ v^order ν(dv), a cumulant of the total mass. Infinite if there is none."""
        return jnp.exp(self._integral(lambda log_v: order * log_v, np.shape(order)).total())

    def log_dropped_cumulant(self, order: Numeric, log_v: Numeric, t: Numeric = None) -> Array:
        """log ∫ w^order ν(dw) over w < v, for orders 1 to 4: what a truncation at v drops.

        Where jumps can tie, the arrival time `t` of v says how many of the ties are dropped.
        """
        log_v = as_float(log_v)
        none = log_v == -jnp.inf
        value = self._log_cumulant_below(order, self._coordinate(jnp.where(none, -1.0, log_v)))
        return jnp.where(none, -jnp.inf, value)

    def laplace_exponent(self, u: Numeric) -> Array:
        """ψ(u) = ∫ (1 - e^(-uv)) ν(dv), so that the total mass T has E e^(-uT) = e^(-ψ(u))."""
        u = as_float(u)
        value = self.laplace_exponent_at_log(
            jnp.log(jnp.where(u == 0, float_info().tiny ** 0.5, u))
        )
        return jnp.where(u == 0, 0.0, value)

    def laplace_exponent_at_log(self, log_u: Numeric) -> Array:
        """ψ(e^log_u), also where u itself would overflow."""
        log_u = as_float(log_u)
        low = jax.lax.stop_gradient(jnp.minimum(-REACH, -log_u - 30))
        integral = self._integral(
            lambda log_v: log_hit_probability(log_u + log_v), log_u.shape, low
        )
        return jnp.exp(integral.total())

    def tilt(self, u: Numeric) -> "LevyMeasure":
        """The measure e^(-uv) ν(dv)."""
        return _Tilted(self, jnp.log(as_float(parameter("u", u, closed=True))))

    def tilt_at_log(self, log_u: Numeric) -> "LevyMeasure":
        """The measure e^(-uv) ν(dv) from log u."""
        return _Tilted(self, log_u)

    # A family overrides whichever of the methods below it has in closed form. They work in a
    # coordinate x that covers the real line: log v, or the logit of v / upper_bound.

    @property
    def _is_bounded(self) -> bool:
        return is_traced(self.upper_bound) or bool(np.all(np.isfinite(self.upper_bound)))

    def _coordinate(self, log_v: Array) -> Array:
        if not self._is_bounded:
            return log_v
        log_share = jnp.minimum(log_v - jnp.log(self.upper_bound), -1e-30)
        return log_share - log1mexp(log_share)

    def _log_jump(self, x: Array) -> Array:
        return jax.nn.log_sigmoid(x) + jnp.log(self.upper_bound) if self._is_bounded else x

    def _log_stretch(self, x: Array) -> Array:
        """log(d log v / dx)."""
        return jax.nn.log_sigmoid(-x) if self._is_bounded else jnp.zeros_like(x)

    def _trusted_range(self) -> tuple[float, float]:
        """Where `log_density` is called: near a bound, v cannot resolve its distance from it."""
        return -REACH, by_precision(8.0, 18.0) if self._is_bounded else REACH

    def _log_mass(self, x: Array) -> Array:
        """The log density of the coordinate."""

        def direct(x: Numeric) -> Array:
            log_v = self._log_jump(as_float(x))
            log_density = jnp.maximum(self.log_density(jnp.exp(log_v)), LOG_ZERO)
            return log_density + log_v + self._log_stretch(as_float(x))

        low, high = self._trusted_range()
        inner = jnp.where(x < low, low, jnp.where(x > high, high, x))
        low_slope = (direct(0.8 * low) - direct(low)) / (-0.2 * low)
        high_slope = direct(high) - direct(high - 1)
        above = jnp.where(x > high, (x - high) * high_slope, 0.0)
        return direct(inner) + jnp.where(x < low, (x - low) * low_slope, above)

    def _integral(
        self, log_weight: Function, shape: Shape = (), low: Numeric = -REACH, sign: int = 1
    ) -> UpperIntegral:
        """The integral of weight(v) ν(dv) above a coordinate, or below its negative if sign < 0."""

        def log_integrand(x: Array) -> Array:
            return self._log_mass(sign * x) + log_weight(self._log_jump(sign * x))

        return UpperIntegral(
            log_integrand, low, REACH, jnp.broadcast_shapes(shape, self.batch_shape)
        )

    def _tail_functions(self) -> tuple[Function, Function]:
        """The log tail at a coordinate, and a rough inverse of it."""
        integral = self._integral(jnp.zeros_like)
        return integral, integral.approximate_inverse

    def _coordinate_at_tail(self, log_t: Array) -> Array:
        log_tail, guess = self._tail_functions()
        return decreasing_root(
            lambda x: log_tail(x) - log_t,
            guess(log_t),
            lambda x, excess: -jnp.exp(self._log_mass(x) - excess - log_t),
        )

    def _log_count(self) -> Numeric:
        """The log of the expected number of jumps."""
        return self._integral(jnp.zeros_like).total()

    def _log_cumulant_below(self, order: Numeric, x: Array) -> Array:
        return self._integral(lambda log_v: order * log_v, np.shape(order), sign=-1)(-x)


class _Tilted(LevyMeasure):
    """e^(-uv) ν(dv) for a family that tilting leaves."""

    def __init__(self, parent: LevyMeasure, log_u: Numeric) -> None:
        self.parent = parent
        self.log_u = log_u

    @property
    def upper_bound(self) -> Any:
        return self.parent.upper_bound

    def log_density(self, v: Numeric) -> Array:
        return self.parent.log_density(v) - jnp.exp(self.log_u) * v

    def _coordinate(self, log_v: Array) -> Array:
        return self.parent._coordinate(log_v) + self._shift

    def _log_jump(self, x: Array) -> Array:
        return self.parent._log_jump(x - self._shift)

    def _log_stretch(self, x: Array) -> Array:
        return self.parent._log_stretch(x - self._shift)

    def _log_mass(self, x: Array) -> Array:
        damping = jnp.exp(jnp.minimum(self.log_u + self._log_jump(x), 60.0))
        return self.parent._log_mass(x - self._shift) - damping

    @property
    def _shift(self) -> Array:
        """Jumps shrink to about 1 / u, and the table has to follow them."""
        return jax.lax.stop_gradient(jnp.maximum(self.log_u - 10, 0.0))


def _digest_of_density(
    rebuild: Callable[..., LevyMeasure], leaves: list[Any], structure: tuple
) -> str:
    """Of its operations, and of whatever it reads besides its attributes, such as a global."""

    def density(leaves: list[Any], v: Array) -> Array:
        return rebuild(structure, leaves).log_density(v)

    with concretely():
        program = jax.make_jaxpr(density)(leaves, as_float(0.5))
    constants = (
        repr(id(x)).encode() if is_traced(x) else np.asarray(x).tobytes() for x in program.consts
    )
    text = re.sub(r"0x[0-9a-f]+|:\w+\[[\d,]*\]", "", str(program))
    return hashlib.sha256(text.encode() + b"".join(constants)).hexdigest()


def _check_density(measure: LevyMeasure) -> None:
    name = type(measure).__name__
    low, high = measure._trusted_range()
    with concretely():
        x = along_first_axis(np.linspace(low, high, 161), len(measure.batch_shape))
        jumps: Numeric = jnp.exp(measure._log_jump(x))
        values: Numeric = measure.log_density(jumps)
        if is_traced(values):  # the density closes over a traced value
            return
        log_stretch = np.asarray(measure._log_stretch(x))
        jumps, values = np.broadcast_arrays(jumps, values)
    bad = np.isnan(values) | (values == np.inf)
    if bad.any():
        raise ValueError(
            f"{name}.log_density({jumps[bad][0]:.3g}) = {values[bad][0]}: the density is negative, "
            "NaN or infinite there. Correct it, or set upper_bound if the jumps have one."
        )
    if np.all(values == -np.inf):
        raise ValueError(f"{name}.log_density is -inf everywhere: give a density that is not zero.")
    with np.errstate(invalid="ignore"):
        small_power = np.min(np.nan_to_num((values[16] - values[0]) / np.log(jumps[16] / jumps[0])))
        counts = values + np.log(jumps) + log_stretch
    if small_power <= -2 + 1e-4:
        raise ValueError(
            f"{name} is not a Lévy measure: its density grows like v^{small_power:.3g} near 0, so "
            "the sum of the small jumps is infinite. The power must be above -2."
        )
    if np.any((counts[-1] > -np.inf) & (counts[-1] > counts[-9] - 1e-3)):
        raise ValueError(
            f"{name} is not a Lévy measure: it has infinitely many large jumps. Make the density "
            "integrable at its upper end, or set upper_bound."
        )
