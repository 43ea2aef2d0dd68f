"""The classical estimate that a posterior survival curve is compared with."""

import numpy as np

from numpyro_levy._arrays import Numeric
from numpyro_levy.survival.risk_table import RiskTable


def kaplan_meier(
    times: Numeric, events: Numeric = None, entry: Numeric = None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and ∏ (1 - failures / at risk) up to each (Kaplan and Meier 1958).

    >>> nl.kaplan_meier([2, 3, 5], [1, 0, 1])[1].round(3).tolist()
    [1.0, 0.667, 0.667, 0.0]
    """
    table = RiskTable.of(times, events, entry)
    failures, at_risk = map(np.asarray, table.counts())
    return table.knots, np.cumprod(1 - failures / np.maximum(at_risk, 1))
