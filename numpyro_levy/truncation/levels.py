"""The levels that a model's measures need, remembered by the measures' parameter values."""

import functools
import math

import jax
import numpy as np

from numpyro_levy._arrays import to_float64
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.truncation.moments import matched_level, too_many_jumps
from numpyro_levy.truncation.shares import pair_level

# At tolerance 0.01 this allows 0.3 pairs, which moves a cluster count by less than that.
PAIRS_PER_TOLERANCE = 30
# The data can hold more clusters than the prior expects, and each needs an atom.
SPARE_ATOMS = 12
MAX_KERNEL_EVALUATIONS = 10**9


class _ByValue:
    def __init__(self, levy: LevyMeasure) -> None:
        self.levy = to_float64(levy)
        leaves, structure = jax.tree.flatten(self.levy)
        self.key = (structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self.key == other.key


@functools.lru_cache(maxsize=1024)
def _remembered(function: object, measure: _ByValue, *args: object) -> float:
    return function(measure.levy, *args)  # type: ignore[operator]


def moment_level(
    measures: list[LevyMeasure],
    tolerance: float,
    keep: bool,
    max_level: int,
    located: bool,
    coverage: float,
) -> int:
    """The level whose moment gap meets the tolerance for a share `coverage` of the measures."""
    levels = [
        _remembered(matched_level, _ByValue(m), tolerance, keep, max_level, located)
        for m in measures
    ]
    level = np.quantile(levels, coverage, method="inverted_cdf")
    if not math.isfinite(level):
        raise too_many_jumps(measures[int(np.argmax(levels))], tolerance, keep, max_level)
    return int(level)


def mixture_level(
    levy: LevyMeasure,
    num_observations: int,
    tolerance: float,
    max_level: int,
    group_pairs: float = 0.0,
) -> float:
    """The level that a gradient sampler needs for a mixture, or inf if that is past the limit."""
    limit = max(1, min(max_level, MAX_KERNEL_EVALUATIONS // num_observations))
    max_pairs = PAIRS_PER_TOLERANCE * tolerance
    level = _remembered(pair_level, _ByValue(levy), num_observations, max_pairs, limit, group_pairs)
    return level + SPARE_ATOMS
