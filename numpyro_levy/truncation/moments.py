"""The four-moment index of Arbel and Prünster, by quadrature, and the level that meets it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, as_float, concretely_in_float64, is_traced, to_float64
from numpyro_levy._checks import choice, count, parameter, require
from numpyro_levy._native import RUN_ONCE
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure
from numpyro_levy.special.quadrature import along_first_axis, gamma_rule

REMAINDERS = ("keep", "drop")
ORDERS = (1, 2, 3, 4)
FEW_LOCATIONS = 32


def _moments(cumulants: Array) -> Array:
    k1, k2, k3, k4 = cumulants
    fourth = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
    return jnp.stack([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3, fourth])


def _cumulants(moments: Array) -> Array:
    m1, m2, m3, m4 = moments
    fourth = m4 - 4 * m3 * m1 - 3 * m2**2 + 12 * m2 * m1**2 - 6 * m1**4
    return jnp.stack([m1, m2 - m1**2, m3 - 3 * m2 * m1 + 2 * m1**3, fourth])


def _gap(levy: LevyMeasure, level: Numeric, keep: Numeric, located: bool = False) -> Array:
    """The index. If `located`, the last batch axis runs over equally likely locations."""
    level, keep = as_float(level), as_float(keep)
    level = level.reshape((1,) * (len(levy.batch_shape) - level.ndim) + level.shape)
    arrival, weights = gamma_rule(level + 1 - keep)
    orders = along_first_axis(ORDERS, arrival.ndim)

    def average(values: Array) -> Array:
        return values.mean(-1, keepdims=True) if located else values

    # Given an arrival, the larger jumps are independent draws above its cutoff. The plain sum
    # needs only arrival M + 1. A kept remainder depends on arrival M, whose own jump then counts.
    log_last = levy.log_inverse_tail(arrival)
    exact = average(levy.cumulant(orders))
    dropped = average(jnp.exp(levy.log_dropped_cumulant(orders, log_last, arrival)))
    last = average(jnp.exp(orders * log_last))
    total = (level - keep) * _cumulants((exact - dropped) / arrival) + keep * _cumulants(last)
    total = total + (orders == 1) * keep * dropped[0]
    truncated = (_moments(total) * weights).sum(1)
    roots = 1 / orders[:, 0]
    return jnp.sqrt(jnp.mean((_moments(exact)[:, 0] ** roots - truncated**roots) ** 2, axis=0))


gap = jax.jit(_gap, static_argnames="located")
# For one closed-form measure or a few locations, optimising the program takes far longer than all its runs.
_unoptimised_gap = jax.jit(_gap, static_argnames="located", compiler_options=RUN_ONCE)


def _no_moments(levy: LevyMeasure) -> ValueError:
    return ValueError(
        f"{levy} has no moments to match: the first four moments of its total mass are not all "
        "finite, as for any stable process. Give crm a truncation, or temper the measure with a "
        "positive rate or with tilt(u)."
    )


def moment_gap(levy: LevyMeasure, truncation: Numeric, *, remainder: str = "drop") -> Array:
    """The distance between the moments of the total mass and those of its truncation.

    With m_n the exact moments and t_n those of the sum of the `truncation` largest jumps, it is
    the root mean square of m_n^(1/n) - t_n^(1/n) over n = 1..4, in the units of the jumps.
    ``remainder="keep"`` adds the expected remainder to the sum, as :func:`crm` does. `truncation`
    broadcasts against the measure's batch shape. Reference: Arbel and Prünster (2017), A
    moment-matching Ferguson & Klass algorithm, equation 14.

    >>> round(float(nl.moment_gap(nl.GammaProcess(1.0), 4)), 4)
    0.0587
    """
    keep = choice("remainder", remainder, REMAINDERS) == "keep"
    if not is_traced(truncation):
        truncation = np.asarray(truncation)
        require(truncation >= 1, "truncation", truncation, "keep at least one jump.")
    value = gap(levy, truncation, keep)
    if not is_traced(value) and not np.all(np.isfinite(levy.cumulant(4))):
        raise _no_moments(levy)
    return value


def matched_level(
    levy: LevyMeasure, tolerance: float, keep: bool, max_level: int, located: bool = False
) -> float:
    """The smallest level that meets the tolerance across the batch, or inf beyond `max_level`."""
    with concretely_in_float64():
        # Tilting by 0 gives all generalised gamma classes one type, and so one compiled program.
        wide = to_float64(levy.tilt(0.0) if isinstance(levy, GeneralizedGammaProcess) else levy)
        is_cheap = isinstance(levy, GeneralizedGammaProcess) and not levy.batch_shape
        is_cheap |= located and math.prod(levy.batch_shape) <= FEW_LOCATIONS
        evaluate = _unoptimised_gap if is_cheap else gap
        failing = 0
        passing = max_level
        while True:
            levels = np.geomspace(failing + 1, passing, 24).round()
            column = levels.reshape((-1,) + (1,) * len(levy.batch_shape))
            gaps = np.asarray(evaluate(wide, column, keep, located)).reshape(len(levels), -1).max(1)
            if not np.isfinite(gaps).all():
                raise _no_moments(levy)
            if gaps[-1] > tolerance:
                return np.inf
            first = int(np.argmax(gaps <= tolerance))
            failing = int(levels[first - 1]) if first else failing
            passing = int(levels[first])
            if passing - failing <= 1:
                return passing


def too_many_jumps(levy: LevyMeasure, tolerance: float, keep: bool, max_level: int) -> ValueError:
    keeping = "" if keep else ', keep the remainder (remainder="keep")'
    return ValueError(
        f"tolerance = {tolerance:g} needs more jumps than the limit max_level = {max_level:,} for "
        f"{levy}. Raise the tolerance{keeping}, lower the discount or the mass, or raise max_level."
    )


def truncation_level(
    levy: LevyMeasure, tolerance: float, *, remainder: str = "drop", max_level: int = 10**7
) -> int:
    """The smallest number of jumps whose :func:`moment_gap` is at most `tolerance`.

    The result is a Python integer that serves every measure in the batch, so the parameters must
    not be traced. It is computed in double precision whatever JAX's setting. Reference: Arbel and
    Prünster (2017), section 2.4.

    >>> nl.truncation_level(nl.InverseGaussianProcess(1.0), 0.1)
    10
    """
    if is_traced((levy, tolerance)):
        raise ValueError(
            "A level is an array's size, so truncation_level needs parameters that are not traced. "
            "Call it outside jit, or decorate the model with moment_match."
        )
    tolerance, max_level = parameter("tolerance", tolerance), count("max_level", max_level)
    keep = choice("remainder", remainder, REMAINDERS) == "keep"
    level = matched_level(levy, tolerance, keep, max_level)
    if level > max_level:
        raise too_many_jumps(levy, tolerance, keep, max_level)
    return int(level)
