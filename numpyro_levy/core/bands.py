"""Credible bands."""

import numpy as np

from numpyro_levy._arrays import Numeric
from numpyro_levy._checks import parameter


def credible_band(draws: Numeric, probability: float = 0.95) -> np.ndarray:
    """The lower and upper pointwise quantiles of draws along the first axis, stacked.

    >>> nl.credible_band(jnp.arange(101.0), 0.9).round(3).tolist()
    [5.0, 95.0]
    """
    tail = (1 - parameter("probability", probability, high=1.0)) / 2
    draws = np.asarray(draws)
    # Interpolating between infinite draws, such as a median that is never reached, gives NaN.
    return np.quantile(
        draws, [tail, 1 - tail], axis=0, method="linear" if np.isfinite(draws).all() else "nearest"
    )
