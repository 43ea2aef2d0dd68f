"""Medians and credible intervals as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._checks import parameter


def tail_of(interval: float) -> float:
    """The probability on each side of a central interval."""
    return (1 - parameter("interval", interval, high=1.0)) / 2


def bands(draws: Mapping[Any, np.ndarray], interval: float = 0.95) -> pd.DataFrame:
    """A row for each named quantity: its median, and the ends of its central interval."""
    tail = tail_of(interval)
    levels = [0.5, tail, 1 - tail]
    rows = [np.quantile(np.asarray(x, float), levels, method="nearest") for x in draws.values()]
    return pd.DataFrame(rows, list(draws), ["median", "low", "high"])
