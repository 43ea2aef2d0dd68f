"""The data beside what a fit's own model expects of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from numpyro_levy._messages import readable
from numpyro_levy.fits.convergence import Doubt

# Data that follow the model fail any of a fit's checks with at most this probability.
FALSE_ALARMS = 0.01
# A check simulates this many data sets.
CHECKED_DRAWS = 30


class Statistic(NamedTuple):
    name: Any
    observed: float
    expected: float
    # The probability under the model of a value as far out, on either side.
    chance: float
    # A difference below this changes no answer, however certain large data make it.
    least: float
    cure: str

    @classmethod
    def among(
        cls, name: Any, observed: Any, replicates: Any, least: float, cure: str
    ) -> "Statistic":
        """Too few data sets are simulated to count a tail, so it is that of Student's t."""
        centre = np.mean(replicates)
        size = len(replicates)
        spread = np.std(replicates, ddof=1) * np.sqrt(1 + 1 / size) if size > 1 else np.inf
        distance = abs(observed - centre) / max(spread, 1e-12)
        return cls(
            name, observed, centre, 2 * special.stdtr(max(size - 1, 1), -distance), least, cure
        )

    @classmethod
    def normal(
        cls, name: Any, observed: Any, expected: float, spread: Any, least: float, cure: str
    ) -> "Statistic":
        return cls(
            name,
            observed,
            expected,
            2 * special.ndtr(-abs(observed - expected) / spread),
            least,
            cure,
        )


def completed_from(replicates: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each datum that is known only to lie in a range takes the first of its replicates that does.

    If none does, it takes the end of the range that lies nearest to them.
    """
    is_inside = (replicates >= low) & (replicates <= high)
    first = np.take_along_axis(replicates, is_inside.argmax(0)[None], 0)[0]
    return np.clip(first, low, high)


def statistics_table(statistics: list[Statistic]) -> pd.DataFrame:
    """With a column that says which have ``failed``."""
    table = pd.DataFrame(statistics, columns=Statistic._fields).set_index("name")
    is_unlikely = table.chance < FALSE_ALARMS / max(len(table), 1)
    matters = (table.observed - table.expected).abs() > table.least
    return table.assign(failed=is_unlikely & matters).rename_axis("statistic")


def misfits(table: pd.DataFrame) -> list[Doubt]:
    """The clearest failure for each cure."""
    failed = table[table.failed].sort_values("chance").drop_duplicates("cure")
    return [
        Doubt(
            "misfit",
            f"The model does not fit: {name} is {readable(row.observed)} in the data, where it "
            f"expects {readable(row.expected)}.",
            row.cure,
        )
        for name, row in failed.iterrows()
    ]
