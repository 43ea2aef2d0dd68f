"""From a user's rows to a model's steps: one table, in the order of time, with no step left out."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy.files.frames import as_frame, to_pandas
from numpyro_levy.preprocess.times import holds_times, places_in_time, read_times
from numpyro_levy.sequences.timeline import number_sequences

# Lists of one length are a table's rows, unless they are this long and longer than they are many.
LEAST_STEPS, RECENT_STEPS = 20, 60


def is_several(table: Any) -> bool:
    """Whether it is a list of sequences, and not of rows."""
    if not isinstance(table, list | tuple) or not table:
        return False
    if any(isinstance(x, str | dict) or not hasattr(x, "__len__") for x in table):
        return False
    lengths = set(map(len, table))
    is_wide = min(lengths) >= max(LEAST_STEPS, len(table) + 1)
    return len(lengths) > 1 or is_wide or np.ndim(to_pandas(table[0])) == 2


def joined(table: Any, sequences: Any) -> tuple[Any, Any]:
    """One frame, and the sequences that a list or an index of two levels implies."""
    if not is_several(table):
        frame = as_frame(table)
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        others = [level for level in levels if not holds_times(level)]
        is_panel = sequences is None and len(levels) == 2 and len(others) == 1
        return frame, others[0].to_numpy() if is_panel else sequences
    if sequences is not None:
        raise ValueError(
            "table is a list of sequences, which are numbered from 0: leave out sequences."
        )
    parts = [as_frame(x) for x in table]
    if all(x.shape[1] == 1 for x in parts):
        parts = [x.set_axis(parts[0].columns, axis=1) for x in parts]
    for number, part in enumerate(parts):
        if set(part.columns) != set(parts[0].columns):
            raise ValueError(
                f"Sequence {number} has the columns {list(part)}, and the first has "
                f"{list(parts[0])}: give them all the same."
            )
    return pd.concat(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))


def times_of(frame: Any, time: Any) -> tuple[Any, Any]:
    """The rows' times or None, and the column that holds them if one does."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    if time is None:
        found = [pd.Series(x, name=x.name or "the index") for x in levels if holds_times(x)]
        return read_times(found[0]) if found else None, None
    if np.ndim(time) == 0:
        if time in frame:
            return read_times(frame[time]), time
        if time not in frame.index.names:
            raise ValueError(f"time = {time!r}: the columns are {list(frame)}. Name one.")
        time = frame.index.get_level_values(time)
    if np.shape(time) != (len(frame),):
        raise ValueError(
            f"time has shape {np.shape(time)}, and the table has {len(frame)} rows: give one time "
            "for each row, or the name of a column."
        )
    times = pd.Series(to_pandas(time))
    is_own_column = times.name in frame and np.array_equal(frame[times.name], times)
    return read_times(times.rename(times.name or "time")), times.name if is_own_column else None


def in_order(frame: Any, names: np.ndarray, times: Any) -> tuple[Any, np.ndarray, Any]:
    """The steps, their sequences' names, and a frame that holds each given row's "step" and "time"."""
    rows = pd.DataFrame({"step": np.arange(len(frame))}, frame.index)
    ids = number_sequences(names)
    if times is None:
        return frame, names, rows
    places = places_in_time(times, ids)
    times = times.dt.to_timestamp() if isinstance(times.dtype, pd.PeriodDtype) else times
    rows = rows.assign(time=times.array)
    if np.array_equal(places[np.argsort(ids, stable=True)], rows["step"]):
        return frame, names, rows
    steps = pd.RangeIndex(places.max() + 1)
    # A missing step belongs to the sequence of the row before it.
    owners = np.argsort(places)[np.searchsorted(np.sort(places), steps, "right") - 1]
    return frame.set_axis(places).reindex(steps), names[owners], rows.assign(step=places)


def times_of_steps(rows: Any, num_steps: int) -> Any:
    """A Series, in which a missing step lies evenly between its neighbours. Without times, the steps."""
    if "time" not in rows:
        return pd.Series(np.arange(num_steps))
    times = rows.set_index("step")["time"].reindex(range(num_steps))
    return times.interpolate() if times.hasnans else times


def later_times(times: Any, size: int) -> Any:
    """Those that follow one sequence's: by whole months or weekdays if its dates go so."""
    recent = times[-RECENT_STEPS:]
    ahead = np.arange(1, size + 1)
    step = recent.diff().median()
    if times.dtype.kind == "M" and len(recent) > 1:
        last = recent.iloc[-1]
        days = step / pd.Timedelta(days=1)
        if days >= 28 and abs(days / 30.44 - (months := round(days / 30.44))) < 0.1:
            is_end = recent.dt.is_month_end.all()
            return [
                last + (pd.offsets.MonthEnd(k) if is_end else pd.DateOffset(months=k))
                for k in map(int, months * ahead)
            ]
        if days == 1 and len(recent) >= 10 and recent.dt.day_of_week.max() < 5:
            return [last + pd.offsets.BDay(int(k)) for k in ahead]
    later = [recent.iloc[-1] + k * step for k in ahead]
    return np.array(later).astype(int) if times.dtype.kind in "iu" and not step % 1 else later
