"""Bounds in probability on the sum of the dropped jumps."""

import math

import numpy as np
from scipy import special

from numpyro_levy._arrays import concretely_in_float64, to_float64
from numpyro_levy._checks import choice, count, parameter
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure, StableBetaProcess

EXACT_QUANTILES = 900  # 2^-900 is still a double


def tail_sum_bound(
    levy: LevyMeasure, truncation: int, risk: float = 0.01, *, method: str = "quantiles"
) -> float:
    """A number that the sum of all jumps after the first M exceeds with probability <= `risk`.

    Arrival j > M lies above its quantile q_j of order risk · 2^(M-j), for all j at once, with
    probability 1 - risk, and the bound is Σ inverse_tail(q_j). ``method="closed_form"``, for the
    generalised gamma and stable-beta families, uses q_j >= risk · j / 2e and is far looser. The
    measure must be unbatched. Reference: Arbel and Prünster (2017), Appendix B.

    >>> round(nl.tail_sum_bound(nl.BetaProcess(1.0, 1.0), 25, method="closed_form"))
    1411
    """
    level = count("truncation", truncation)
    risk = parameter("risk", risk, high=1.0)
    if levy.batch_shape:
        raise ValueError(f"levy has batch shape {levy.batch_shape}: bound one measure at a time.")
    if choice("method", method, ("quantiles", "closed_form")) == "closed_form":
        return float(_closed_form(to_float64(levy), level, risk / (2 * math.e)))
    steps = np.arange(1, EXACT_QUANTILES + 1)
    quantiles = special.gammaincinv(level + steps, risk * 0.5**steps)
    # Further on, Chernoff's inequality gives q_j >= slope · j, and an integral bounds the sum.
    last = level + EXACT_QUANTILES
    exponent = max(math.log(2), (EXACT_QUANTILES * math.log(2) - math.log(risk)) / last)
    slope = -special.lambertw(-math.exp(-1 - exponent)).real
    with concretely_in_float64():
        levy = to_float64(levy)
        rest = levy.log_dropped_cumulant(1, levy.log_inverse_tail(slope * last), slope * last)
        return float(levy.inverse_tail(quantiles).sum() + np.exp(rest) / slope)


def _closed_form(levy: LevyMeasure, level: int, slope: float) -> float:
    """The integral over j > M of an upper bound on inverse_tail(slope · j)."""
    if isinstance(levy, StableBetaProcess):
        s, c = levy.discount, levy.concentration
        if s == 0:
            scale = levy.mass * c / slope
            return scale * math.exp(1 / c - level / scale)
        alpha = s * special.beta(1 - s, c + s) / levy.mass
        beta = 1 - s / (c + s) * math.gamma(1 - s)
    elif isinstance(levy, GeneralizedGammaProcess):
        s = levy.discount
        if s == 0:  # from E1(x) <= log(1 + 1 / x)
            scale = levy.mass / slope
            return -scale / levy.rate * math.log(-math.expm1(-level / scale))
        alpha = s * math.gamma(1 - s) / levy.mass
        beta = 0.0
    else:
        raise ValueError(f'method = "closed_form" does not cover {levy}: use method="quantiles".')
    start = alpha * slope * level + beta
    return s / (1 - s) * start ** (1 - 1 / s) / (alpha * slope) if start > 0 else math.inf
