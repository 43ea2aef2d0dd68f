"""Counts that were published only as a range, such as "<10" or "1-9"."""

import numpy as np
import pandas as pd

from numpyro_levy._messages import option
from numpyro_levy.preprocess.times import place_of

RANGE = r"\s*(?:(?P<sign><=|≤|<)|(?P<low>\d+)\s*(?:-|–|to))\s*(?P<high>\d+)\s*"
# The likelihood sums over the range.
MAX_WIDTH = 200


def count_ranges(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each count's least value, which is NaN if it is missing, and how much larger it may be."""
    parts = column.astype(str).str.extract(f"^{RANGE}$")
    is_range = parts.high.notna().to_numpy()
    exact = pd.to_numeric(column.astype(object).mask(is_range), errors="coerce").to_numpy(
        float, na_value=np.nan
    )
    # Where zeros are published, a suppressed count is not one of them.
    low = parts.low.astype(float).fillna(1 if (exact == 0).any() else 0).to_numpy()
    high = parts.high.astype(float).to_numpy() - parts.sign.isin(["<"]).to_numpy()
    widths = np.where(is_range, high - low, 0)
    least = np.where(is_range, low, exact)
    is_bad = (~np.isfinite(least) & column.notna().to_numpy()) | (widths < 0) | (widths > MAX_WIDTH)
    if is_bad.any():
        row = int(is_bad.argmax())
        raise ValueError(
            f'Column "{column.name}" has {column.iloc[row]!r} in {place_of(column, row)}. Give a count, or '
            f'the range of a suppressed one, such as "<10" or "1-9", of at most {MAX_WIDTH} values. Only if '
            f"it is missing for a reason other than its size, list it in {option('missing')}."
        )
    return least, widths
