"""The rule by which `moment_match` turns a survey into a level."""

import math
from typing import NamedTuple

import numpy as np

from numpyro_levy._arrays import concretely
from numpyro_levy.core.request import Request
from numpyro_levy.core.usage import Load
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.truncation.levels import mixture_level, moment_level

# The level serves this share of the prior draws when the measure's parameters are latent.
PRIOR_COVERAGE = 0.9

# A finite measure gets capacity for all its jumps, so that they can be counted, up to this many.
MAX_COUNTED = 1000


def _most_jumps(levy: LevyMeasure, tolerance: float) -> int:
    """The number of jumps that a negative discount exceeds with probability tolerance / 100."""
    if np.all(np.asarray(getattr(levy, "discount", 0.0)) >= 0):
        return 0
    from scipy.stats import poisson  # It is slow to import.

    with concretely():
        mean = float(np.max(levy.tail(0.0)))
    return int(poisson.isf(min(tolerance / 100, 0.5), mean)) + 1 if mean < MAX_COUNTED else 0


class LevelRule(NamedTuple):
    tolerance: float
    max_level: int

    def for_moments(self, measures: list[LevyMeasure], keep: bool, located: bool) -> int:
        level = moment_level(
            measures, self.tolerance, keep, self.max_level, located, PRIOR_COVERAGE
        )
        counts = [_most_jumps(levy, self.tolerance) for levy in measures]
        return max(level, int(np.quantile(counts, PRIOR_COVERAGE, method="inverted_cdf")))

    def for_load(self, measures: list[LevyMeasure], load: Load) -> float:
        """The level that a gradient sampler needs for a mixture, or inf if none is within reach."""
        size = math.ceil(load.observations)
        wanted = [
            mixture_level(levy, size, self.tolerance, self.max_level, load.group_pairs)
            for levy in measures
        ]
        return float(np.quantile(wanted, PRIOR_COVERAGE, method="inverted_cdf"))

    def choose(self, request: Request, measures: list[LevyMeasure], load: Load) -> int:
        """The larger of the two levels. If the second is out of reach, the request is flagged."""
        level = self.for_moments(measures, request.keep, request.located)
        needed = self.for_load(measures, load) if load.observations else 0
        if math.isfinite(needed):
            return max(level, int(needed))
        request.refusal = (
            f'crm("{request.name}"): tolerance = {self.tolerance:g} with {load.observations:,.0f} '
            f"observations needs more jumps than the limit (max_level = {self.max_level:,}, and "
            "10^9 / n) under a gradient sampler. CRMGibbs needs no such level where its plan has "
            "moves for the measure. Otherwise raise the tolerance, or lower the discount."
        )
        return level
