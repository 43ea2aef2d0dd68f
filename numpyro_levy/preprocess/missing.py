"""Codes for missing values, and rows that are incomplete."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import counted, note, option
from numpyro_levy.files.cells import convert, rough_number
from numpyro_levy.preprocess.times import place_of

# Numbers that stand for a missing value in older data, if they lie apart from the other values.
NINES = (99, 999, 9999, 99999)
FAR_CODES = (*NINES, *(-x for x in NINES), 98, 998, -98, -998, -99.9, -999.9, -999.99, -9999.9)
# Those of a rating scale, which ends at least two steps below them.
SCALE_CODES = (8, 9)
ALL_CODES = (*FAR_CODES, *SCALE_CODES, -8, -9)
LEAST_OTHERS, LEAST_GAP = 10, 50
# The top of a scale is chosen at least this often. The largest of some counts is rarer.
LEAST_TOP_COUNT, LEAST_TOP_SHARE = 3, 0.02


def _far_codes(numbers: np.ndarray) -> np.ndarray:
    is_code = np.isin(numbers, FAR_CODES)
    codes = np.unique(numbers[is_code])
    others = numbers[~is_code]
    if len(others) < LEAST_OTHERS:
        return codes[:0]
    gaps = np.maximum(others.min() - codes, codes - others.max())
    is_alone_negative = (codes < 0) & (others.min() >= 0)
    return codes[is_alone_negative | (gaps > max(np.ptp(others), LEAST_GAP))]


def _scale_codes(numbers: np.ndarray) -> np.ndarray:
    is_code = np.isin(np.abs(numbers), SCALE_CODES)
    codes = np.unique(numbers[is_code])
    others = numbers[~is_code]
    if 9 not in np.abs(codes) or len(others) < LEAST_OTHERS or np.any(others % 1):
        return codes[:0]
    levels = np.unique(others)
    is_unbroken = len(levels) == np.ptp(levels) + 1 > 1
    is_scale = is_unbroken and levels[0] >= 0 and levels[-1] <= np.abs(codes).min() - 2
    # A scale seldom has half of its answers at 0, and sparse counts do. Flags of 0 and 1 may too.
    if others.max() > 1 and np.mean(others == 0) >= 0.5:
        return codes[:0]
    least = max(LEAST_TOP_COUNT, LEAST_TOP_SHARE * len(others))
    return codes if is_scale and np.sum(others == others.max()) >= least else codes[:0]


def _codes_among(numbers: np.ndarray) -> np.ndarray:
    numbers = numbers[np.isfinite(numbers)]
    return np.union1d(_far_codes(numbers), _scale_codes(numbers))


def refuse_codes(name: Any, numbers: np.ndarray) -> None:
    """A value that looks like a code changes the result, so only the user can say what it is."""
    codes = _codes_among(numbers)
    if len(codes):
        values = [int(code) if code.is_integer() else code for code in codes.tolist()]
        raise ValueError(
            f'Column "{name}" has {", ".join(map(str, values))} in '
            f"{counted(np.isin(numbers, codes).sum(), 'row')}, apart from all its other values. If that "
            f"marks a missing value, pass {option('missing', values)}. If it is real, pass "
            f"{option('missing', [])}."
        )


def _listed(codes: Any) -> list[Any]:
    return list(codes) if isinstance(codes, Collection) and not isinstance(codes, str) else [codes]


def codes_by_column(missing: Any, names: Collection[Any]) -> dict[str, list[str]]:
    """From one code, a list for all columns, or a mapping from some columns to their own."""
    if not isinstance(missing, Mapping):
        missing = {} if missing is None else dict.fromkeys(names, missing)
    known = list(map(str, names))
    if unknown := [name for name in missing if str(name) not in known]:
        raise ValueError(f"missing names {unknown}, and the columns are {known}. Name those.")
    return {str(name): list(map(str, _listed(codes))) for name, codes in missing.items()}


def _masked(column: pd.Series, codes: list[str], decimal: str) -> pd.Series:
    numbers = [x for x in map(rough_number, codes) if x is not None]
    is_code = column.isin(numbers if column.dtype.kind in "iuf" else [*codes, *numbers])
    if not is_code.any():
        return column
    column = column.mask(is_code)
    if pd.api.types.infer_dtype(column) != "string":
        return column.infer_objects()
    # A word for a missing value may be all that kept these from being numbers.
    converted = convert(column.fillna("").tolist(), decimal)
    return pd.Series(converted, column.index) if isinstance(converted, np.ndarray) else column


def without_codes(frame: pd.DataFrame, codes: Mapping[str, list[str]]) -> pd.DataFrame:
    found = frame.copy(deep=False)
    for name in frame:
        if own := codes.get(str(name)):
            found[name] = _masked(frame[name], own, frame.attrs.get("decimal", "."))
    return found


def with_missing(frame: pd.DataFrame, missing: Any, modelled: Collection[Any]) -> pd.DataFrame:
    """NaN in place of the user's codes. Columns of numbers that have none stated must show none."""
    codes = codes_by_column(missing, frame.columns)
    for name in modelled:
        if str(name) not in codes and frame[name].dtype.kind in "iuf":
            refuse_codes(name, frame[name].to_numpy(float, na_value=np.nan))
    return without_codes(frame, codes)


def as_new_rows(
    rows: pd.DataFrame, fitted: pd.DataFrame, codes: Mapping[str, list[str]]
) -> pd.DataFrame:
    """The fit's codes hold for them. Where it was told of none, they must bring none of their own."""
    known = {str(name): column for name, column in fitted.items() if column.dtype.kind in "iuf"}
    for name, column in rows.items():
        if str(name) in codes or str(name) not in known or column.dtype.kind not in "iuf":
            continue
        new = column.to_numpy(float, na_value=np.nan)
        if not np.isin(new, ALL_CODES).any():
            continue
        seen = known[str(name)].to_numpy(float, na_value=np.nan)
        if len(strays := np.setdiff1d(_codes_among(np.r_[seen, new]), seen)):
            raise ValueError(
                f'Column "{name}" has {strays[0]:g} in {place_of(column, int(np.argmax(new == strays[0])))}, '
                f"apart from all the fitted values. If that marks a missing value, leave it empty. If it "
                f"is real, fit with {option('missing', [])}."
            )
    return without_codes(rows, codes)


def complete_rows(frame: pd.DataFrame, names: Collection[Any]) -> np.ndarray:
    """Which rows have all these columns. The others are left out, as in a complete-case analysis."""
    is_missing = frame[list(names)].isna()
    is_complete = ~is_missing.any(axis=1).to_numpy()
    counts = ", ".join(f'{n:,} in "{name}"' for name, n in is_missing.sum().items() if n)
    if counts and not is_complete.any():
        raise ValueError(f"No row is complete: values are missing {counts}. Use fewer columns.")
    if counts:
        note(
            f"{np.sum(~is_complete):,} of {len(frame):,} rows had to be left out as incomplete. "
            f"Values are missing: {counts}."
        )
    return is_complete


def among(missing: Any, table: pd.DataFrame) -> Any:
    """The codes that concern one of several tables."""
    return (
        {name: x for name, x in missing.items() if name in table}
        if isinstance(missing, Mapping)
        else missing
    )
