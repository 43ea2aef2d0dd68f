"""Which part a column plays, where a wrong guess would give another answer."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._messages import option
from numpyro_levy.files.cells import IDENTIFIER_NAME
from numpyro_levy.preprocess.design import column_of
from numpyro_levy.preprocess.kinds import ENOUGH_ROWS, time_kind
from numpyro_levy.preprocess.missing import codes_by_column, with_missing
from numpyro_levy.preprocess.times import read_times


def _naming(words: str) -> re.Pattern:
    return re.compile(rf"(?i)(^|[\W_])({words})($|[\W_])")


TIME_NAME = _naming("t|(fu|surv)?times?|days?|weeks?|months?|years|hours?|duration|lifetime")
# Under these names a 1 or a "yes" may mean either outcome: R's data sets have both.
UNCLEAR_EVENT = "alive|living|survived|survivor|surviving|cens|censor|censored|censoring"
EVENT_NAME = _naming(f"event|status|died|dead|death|failed|failure|relapsed?|{UNCLEAR_EVENT}")
YES_AND_NO = {"0", "1", "0.0", "1.0", "yes", "no", "true", "false"}
TWO_SIDED = _naming("user|item|buyer|customer|product|good|movie|film|actor|author|paper|word")
ONE_SIDED = _naming("source|src|target|dst|from|to|sender|receiver|friend|follower|followee")
# A column with more distinct values than this share of its rows names the rows.
MAX_DISTINCT_SHARE = 0.9


def refuse_identifier(argument: str, name: Any, values: Any) -> None:
    """Groups of one row each tell nothing, and would fill the memory."""
    size = len(values)
    distinct = pd.Series(values).nunique()
    if size >= ENOUGH_ROWS and distinct > MAX_DISTINCT_SHARE * size:
        raise ValueError(
            f"{option(argument, name)} has {distinct:,} distinct values in {size:,} rows, and the limit "
            f"is {MAX_DISTINCT_SHARE:.0%} of them. Give a column whose values several rows share."
        )


def named_rows(frame: pd.DataFrame, name: Any) -> pd.DataFrame:
    return frame if name is None else frame.set_index(column_of(frame, name).name)


def refuse_unclear_events(column: pd.Series) -> None:
    values = column.dropna().astype(object).unique().tolist()
    is_flag = {str(value).casefold() for value in values} <= YES_AND_NO
    if is_flag and _naming(UNCLEAR_EVENT).search(str(column.name)):
        raise ValueError(
            f'The events in "{column.name}" are {sorted(values, key=str)}, and under that name either '
            f"could mean the event. Say which one marks a censored time with {option('censored')}."
        )


def _column_for(role: str, pattern: re.Pattern, names: list[Any]) -> Any:
    """The first column, unless only another is named for the role."""
    named = [name for name in names if pattern.search(str(name))]
    if len(named) > 1 and names[0] not in named:
        raise ValueError(f"the {role} could be any of {named}. Choose with --columns.")
    return (named or names)[0]


def time_and_event_first(table: pd.DataFrame, names: list[Any]) -> list[Any]:
    """Without the identifiers, and with the covariates last."""
    names = [x for x in names if not (IDENTIFIER_NAME.search(str(x)) and table[x].is_unique)]
    if len(names) < 2:
        return names
    time = _column_for("time", TIME_NAME, names)
    event = _column_for("event", EVENT_NAME, [x for x in names if x != time])
    return [time, event, *(x for x in names if x not in (time, event))]


def date_column(frame: pd.DataFrame, others: Collection[Any], sequences: np.ndarray) -> Any:
    """The only column of dates, if it gives the rows their order."""
    dated = [x for x in frame if x not in others and time_kind(frame[x]) == "date"]
    if len(dated) != 1:
        return None
    column = frame[dated[0]]
    distinct = column.groupby(sequences).nunique().sum()
    if column.notna().all() and distinct > MAX_DISTINCT_SHARE * len(column):
        return dated[0]
    if read_times(column.dropna()).is_monotonic_decreasing and column.nunique() > 1:
        return dated[0]
    return None


def refuse_square_matrix(frame: pd.DataFrame) -> None:
    cells = frame.select_dtypes("number").to_numpy(float, na_value=np.nan)
    if not len(cells) == cells.shape[1] > 2:
        return
    is_triangle = np.isnan(cells[np.triu_indices(len(cells), 1)]).all()
    if is_triangle or np.allclose(cells, cells.T, rtol=1e-2, atol=1e-3, equal_nan=True):
        raise ValueError(
            f"The table is a symmetric {len(cells)} by {len(cells)} matrix, such as one of "
            "correlations. Give the data behind it, with one row for each observation."
        )


def refuse_unclear_sides(edges: Any) -> None:
    """User 7 and item 7 are two nodes, and sender 7 and receiver 7 are one."""
    if not hasattr(edges, "iloc") or edges.ndim != 2 or edges.shape[1] not in (2, 3):
        return
    names = [re.sub(r"([a-z])([A-Z])", r"\1_\2", str(name)) for name in edges.columns[:2]]
    stems = {re.sub(r"(?i)\d+|[\W_]+(id|[a-z])\b|[\W_]", "", name).casefold() for name in names}
    are_ids = all(map(IDENTIFIER_NAME.search, names))
    has_two_kinds = len(stems) == 2 and (are_ids or any(map(TWO_SIDED.search, names)))
    if has_two_kinds and not any(map(ONE_SIDED.search, names)):
        first, second = edges.iloc[:, 0], edges.iloc[:, 1]
        if (is_shared := first.isin(second)).any():
            raise ValueError(
                f'"{first.name}" and "{second.name}" both have {first[is_shared].iloc[0]}. If those are '
                f"two nodes, pass {option('bipartite', True)}. If they are one, pass "
                f"{option('bipartite', False)}."
            )


def _lacks_order(column: pd.Series) -> bool:
    seen = column.dropna().astype(object)
    has_words = pd.to_numeric(seen, errors="coerce").isna().any()
    return has_words and seen.nunique() > 2 and not getattr(column.dtype, "ordered", False)


def with_orders(
    frame: pd.DataFrame, types: Mapping[Any, Any] | None
) -> tuple[pd.DataFrame, dict[Any, str]]:
    """A type that lists a column's levels makes it an ordered category. Words have no order of their own."""
    frame = frame.copy(deep=False)
    kinds = dict(types or {})
    for name, kind in kinds.items():
        column = column_of(frame, name)
        seen = column.dropna().astype(object)
        if isinstance(kind, list | tuple):
            if stray := sorted(set(seen) - set(kind), key=str):
                raise ValueError(
                    f'Column "{name}" has {stray[:5]}, which its levels {list(kind)} lack. Add them, '
                    f"or mark them with {option('missing')}."
                )
            frame[column.name] = pd.Categorical(column, kind, ordered=True)
            kinds[name] = "ordinal"
        elif kind == "ordinal" and _lacks_order(column):
            raise ValueError(
                f'Column "{name}" is ordinal, and its levels {sorted(set(seen), key=str)} have no '
                "known order. List them from low to high as its type, or with --levels."
            )
    return frame, kinds


def prepared(
    frame: pd.DataFrame,
    types: Mapping[Any, Any] | None,
    missing: Any,
    labels: Collection[Any] = (),
) -> tuple[pd.DataFrame, dict[Any, str], dict[str, list[str]]]:
    """With its missing values and its orders. Also the stated types, and each column's codes."""
    labels = [*labels, *(x for x, kind in (types or {}).items() if kind in ("ignore", "category"))]
    numbers = [x for x in frame if x not in labels and not IDENTIFIER_NAME.search(str(x))]
    frame, kinds = with_orders(with_missing(frame, missing, numbers), types)
    return frame, kinds, codes_by_column(missing, frame.columns)


def emptied(frame: pd.DataFrame, unused: Collection[Any]) -> pd.DataFrame:
    """For a file that may be passed on: the columns that were not modelled keep only their names."""
    frame = frame.copy(deep=False)
    for name in unused:
        frame[name] = np.nan
    return frame
