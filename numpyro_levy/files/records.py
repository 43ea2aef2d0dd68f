"""A table's records: which is the header, which are rows, and which are set aside.

The first record is the header and the others are rows, unless the records show otherwise.
Whatever is set aside is named in a warning.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from numpyro_levy._messages import note, option, warn
from numpyro_levy.files.cells import FAILED, MISSING, SPOILED, is_value, rough_number, stripped

# The records that are looked at to tell a table's shape.
SAMPLE, LEAST_SAMPLE = 1000, 60
COMMENT = re.compile(r"[#%]|//")
BRACKETED = re.compile(r"[(\[].*[)\]]")
TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|mean|average)\W*")
Rows = list[list[str]]


class Records(NamedTuple):
    # As the file holds them. A blank line has no cells.
    cells: Rows
    # The line on which each record begins.
    lines: Sequence[int]

    def part(self, start: int | None, stop: int | None = None) -> "Records":
        return Records(self.cells[start:stop], self.lines[start:stop])

    def where(self, chosen: Sequence[bool]) -> "Records":
        cells = list(itertools.compress(self.cells, chosen))
        return Records(cells, list(itertools.compress(self.lines, chosen)))

    def head(self) -> Rows:
        """Fewer records of a wide table."""
        width = max([1, *map(len, self.cells[:LEAST_SAMPLE])])
        size = int(np.clip(20 * SAMPLE // width, LEAST_SAMPLE, SAMPLE))
        return [list(map(stripped, cells)) for cells in self.cells[:size]]


class Parts(NamedTuple):
    names: list[str] | None
    units: list[str] | None
    # Every one of these has the table's width.
    rows: Records
    totals: Rows


def set_aside(records: Records, why: str) -> None:
    if not records.cells:
        return
    text = ", ".join(filter(None, map(stripped, records.cells[0])))
    shown = f' ("{text[:60]}")' if text else ""
    others = ", ".join(map(str, records.lines[1:6]))
    if len(records.lines) > 6:
        others += ", …"
    also = (
        f" So {'were lines' if len(records.lines) > 2 else 'was line'} {others}." if others else ""
    )
    # A report is passed on, so it gets the lines' numbers and not their text.
    note(f"Line {records.lines[0]} was set aside as {why}.{also}", warns=False)
    warn(f"Line {records.lines[0]}{shown} was set aside as {why}.{also}")


def usual_width(rows: Rows) -> int:
    """Of the commonest length, less any cells at the end that are always empty."""
    rows = [cells for cells in rows if any(cells)]
    rows = [cells for cells in rows if not COMMENT.match(cells[0])] or rows
    lengths = Counter(map(len, rows))
    length = max(lengths, key=lambda length: (lengths[length], length), default=0)
    usual = [cells for cells in rows if len(cells) == length]
    return next((j for j in range(length, 0, -1) if any(cells[j - 1] for cells in usual)), 1)


def fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(map(stripped, cells[width:]))


def _column(rows: Rows, place: int) -> list[str]:
    return [x[place] for x in rows if place < len(x) and x[place].lower() not in MISSING]


def _holds_values(column: list[str]) -> bool:
    return bool(column) and sum(map(is_value, column[:50])) >= 0.8 * len(column[:50])


def looks_like_names(cells: list[str], below: Rows) -> bool:
    """Words over values, or no name over an index."""
    return _has_an_index(cells, below) or any(
        cell.lower() not in MISSING
        and not (is_value(cell) or FAILED.fullmatch(cell))
        and _holds_values(_column(below[:200], place))
        for place, cell in enumerate(cells)
    )


def _stands_apart(number: float, column: list[str]) -> bool:
    numbers = np.array([x for x in map(rough_number, column) if x is not None])
    return len(numbers) >= 3 and abs(number - np.median(numbers)) > 2 * np.ptp(numbers)


def _numbers_are_names(cells: list[str], below: Rows) -> bool:
    """Whether they run on evenly, as years do, and are unlike what stands under them."""
    places = [place for place, cell in enumerate(cells) if cell.isdecimal() and len(cell) < 10]
    if not places or any(is_value(x) and not x.isdecimal() for x in cells):
        return False
    numbers = [int(cells[j]) for j in places]
    columns = [_column(below, j) for j in places]
    if len(numbers) > 1 and numbers == list(range(len(numbers))):  # pandas' own names
        return not cells[0] or any(not x.isdecimal() for column in columns for x in column)
    steps = set(np.diff(numbers))
    is_a_year = not steps and 1900 <= numbers[0] <= 2100 and len(cells) > 1
    is_even = len(steps) == 1 and 0 not in steps
    return (is_even or is_a_year) and all(map(_stands_apart, numbers, columns))


def _has_an_index(cells: list[str], below: Rows) -> bool:
    """Whether the first column has no name, and counts the rows or repeats the other names."""
    labels = [row[0] for row in below[:5] if row]
    is_count = labels == [str(place) for place in range(len(labels))]
    return (
        cells[:1] == [""] and len(labels) > 1 and (is_count or labels == cells[1 : len(labels) + 1])
    )


def _is_header(cells: list[str], below: Rows, line: int) -> bool:
    if looks_like_names(cells, below):
        return True
    if _numbers_are_names(cells, below):
        _say_how(cells, line, "the header. If it is a row, pass header=False")
        return True
    pairs = [(x, _column(below, j)) for j, x in enumerate(cells) if x.lower() not in MISSING]
    values = [(x, column) for x, column in pairs if is_value(x) and _holds_values(column)]
    if pairs and not values and not all(x in column for x, column in pairs):
        return not (len(pairs) == len(cells) and all(is_value(x) for x, _ in pairs) and not below)
    numbers = [(rough_number(x), column) for x, column in values]
    is_odd = all(x is not None and _stands_apart(x, column) for x, column in numbers)
    if pairs and (is_odd or [x for x, _ in values] == ["0"]):
        _say_how(cells, line, "a row. If it names the columns, pass header=True")
    return False


def _say_how(cells: list[str], line: int, how: str) -> None:
    note(f"Line {line} was read as {how}.", warns=False)
    warn(f"Line {line} ({', '.join(cells[:4])}) was read as {how}.")


def _num_titles_of_a_column(head: Rows) -> int:
    """Over nothing but values, the header is the last of a few lines of words."""
    words = list(itertools.takewhile(lambda x: not any(map(is_value, x)), head[:20]))
    places = [i for i, cells in enumerate(words) if any(cells)]
    values = _column(head[len(words) :], 0)
    is_apart = len(places) < len(words)
    if not _holds_values(values):
        return 0
    if not is_apart and not (len(values) >= 2 + len(places) and all(map(is_value, values))):
        return 0
    while len(places) > 1 and words[places[-1] - 1] and _is_spoiled(words[places[-1]][0]):
        places.pop()
    is_repeated = len({words[i][0] for i in places}) < len(places)
    return places[-1] if places and not is_repeated else 0


def _is_spoiled(cell: str) -> bool:
    return cell.lower() in MISSING or bool(SPOILED.search(cell))


def _after_a_blank_line(head: Rows) -> int:
    """Where names stand over values, a blank line above them ends a title of any width."""
    words = list(itertools.takewhile(lambda x: not any(map(is_value, x)), head[:20]))
    last = max((i for i, cells in enumerate(words) if any(cells)), default=0)
    if not words or not looks_like_names(words[last], head[len(words) :]):
        return 0
    return max((i for i in range(last) if not any(words[i])), default=0)


def num_titles(head: Rows, width: int) -> int:
    """The records that stand above the table."""
    if width == 1:
        return _num_titles_of_a_column(head) or next(
            i for i, x in enumerate([*head, "x"]) if any(x)
        )
    start = _after_a_blank_line(head)
    for place, cells in enumerate(head[start:], start):
        filled = [cell for cell in cells if cell]
        if not filled or (not fits(cells, width) and not all(map(is_value, filled))):
            continue
        if len(filled) > 1 and (cells[0] in ("#", "%") or not COMMENT.match(cells[0])):
            return place
        if all(
            x and re.match("[#%] ", x[0]) for x in [cells, *(head[place + 1 : place + 2] or [[]])]
        ):
            continue
        # A spreadsheet pads a title to the table's width.
        below = [x for x in head[place + 1 : place + 60] if sum(map(bool, x)) > 1]
        is_above_names = bool(below) and looks_like_names(below[0], below[1:])
        stands_alone = len(filled) == 1 and not any(map(any, head[place + 1 : place + 2]))
        is_caption = len(filled) == 1 < width - 1 and bool(below) and all(below[0])
        if is_value(filled[0]) or not (below and (is_above_names or stands_alone or is_caption)):
            return place
    return 0


def _joined_header(upper: list[str], lower: list[str], below: Rows) -> list[str] | None:
    """The names of a header of two rows, in which a name of the upper row spans several columns."""
    spans_columns = not all(upper[1:]) or len(set(upper)) < len(upper)
    is_words = not any(is_value(x) or BRACKETED.fullmatch(x) for x in lower)
    if not (spans_columns and len(upper) == len(lower) and is_words):
        return None
    if not looks_like_names(lower, below):
        return None
    if all(lower) and len(set(lower)) == len(lower):
        return lower
    spans: Iterable[str] = itertools.accumulate(upper, lambda last, name: name or last)
    return [" ".join(dict.fromkeys(pair)).strip() for pair in zip(spans, lower, strict=True)]


def _is_units(cells: list[str], below: Rows) -> bool:
    """Whether a row has words where all the others have numbers, and no value of its own."""
    words = [j for j, cell in enumerate(cells) if cell.lower() not in MISSING]
    if any(map(is_value, cells)) or len(below) < 2:
        return False
    columns = {j: _column(below[:200], j) for j in words}
    units = [
        cells[j]
        for j, column in columns.items()
        if column and None not in map(rough_number, column)
    ]
    if not units or any(map(FAILED.fullmatch, units)):
        return False
    is_alone = len(words) == 1 < len(cells) and not re.search(r"\d", units[0])
    is_bracketed = all(map(BRACKETED.fullmatch, units))
    return len(set(units)) > 1 or is_bracketed or is_alone or len(units) == len(words) > 1


def _adds_up(number: float, column: list[str]) -> bool:
    found = [x for x in (rough_number(stripped(cell)) for cell in column) if x is not None]
    return bool(found and np.isclose(number, [np.sum(found), np.mean(found)], 0.02).any())


def _is_total(body: Records) -> bool:
    """Whether the last row alone is named as a total or a mean, and some column bears that out."""
    cells = list(map(stripped, body.cells[-1]))
    place = next((j for j, cell in enumerate(cells) if cell), 0)
    if len(body.cells) < 3 or not TOTAL.fullmatch(cells[place]) or not any(map(is_value, cells)):
        return False
    above = [
        x for x in body.cells[:-1] if not (len(x) > place and TOTAL.fullmatch(stripped(x[place])))
    ]
    if cells[place] in map(stripped, _column(body.cells[:-1], place)):
        return False
    numbers = enumerate(map(rough_number, cells))
    if any(x is not None and _adds_up(x, _column(above, j)) for j, x in numbers):
        return True
    _say_how(cells, body.lines[-1], "a row, since it is no sum or mean of those above it")
    return False


def _is_empty(cells: list[str]) -> bool:
    return not any(map(stripped, cells))


def _without_the_end(body: Records, width: int) -> Records:
    """Less the empty rows at the end, and any notes under a blank line there."""

    def is_note(cells: list[str]) -> bool:
        return _is_empty(cells) or (len(cells) == 1 < width and not is_value(stripped(cells[0])))

    start = len(body.cells)
    while start and is_note(body.cells[start - 1]):
        start -= 1
    start = next((i for i in range(start, len(body.cells)) if _is_empty(body.cells[i])), -1)
    if start < 0:
        return body
    end = body.part(start)
    set_aside(end.where([not _is_empty(x) for x in end.cells]), "a note under the table")
    is_row = [len(x) >= width and _is_empty(x) for x in end.cells]
    set_aside(end.where(is_row), "an empty row under the table")
    return body.part(0, start)


def _regular(body: Records, width: int, least: int) -> Records:
    """Records of one width, without blank lines and comments. Each needs `least` cells."""
    if set(map(len, body.cells)) <= {width}:
        return body
    if width == 1:
        blank = body.where([not cells for cells in body.cells])
        set_aside(blank, "blank (to mark a missing value, write NA)")
    body = body.where([len(x) >= width or not _is_empty(x) for x in body.cells])
    is_odd = [
        len(x) != width and not (len(x) >= least and fits(x + [""] * width, width))
        for x in body.cells
    ]
    odd = body.where(is_odd)
    for cells, line in zip(*odd, strict=True):
        if not COMMENT.match(cells[0]):
            raise ValueError(
                f"line {line} has {len(cells)} cells where the table has {width}. Correct it, "
                f"or pass {option('separator')}."
            )
    set_aside(odd, "a comment")
    rows, lines = body.where([not x for x in is_odd])
    return Records([(x + [""] * (width - len(x)))[:width] for x in rows], lines)


def _could_be_names(cells: list[str]) -> bool:
    return len(cells) > 1 and all(cells) and not COMMENT.match(cells[0])


def take_apart(records: Records, header: bool | None) -> Parts:
    head = records.head()
    width = usual_width(head)
    start = num_titles(head, width)
    titles = records.part(0, start).where([any(cells) for cells in head[:start]])
    kept = [i for i in range(start, len(head)) if any(head[i])]
    if not kept:
        raise ValueError("it holds no rows of data.")
    first, *below = (head[i] for i in kept)
    names = units = None
    if _is_header(first, below, records.lines[kept[0]]) if header is None else header:
        names = first
        start = kept[0] + 1
        if below and (joined := _joined_header(first, below[0], below[1:])):
            note(
                f"Lines {records.lines[kept[0]]} and {records.lines[kept[1]]} were read as one "
                f"header, with names such as {joined[-1]!r}."
            )
            names = joined
            start = kept[1] + 1
        elif below and _is_units(below[0], below[1:]):
            units = below[0]
            start = kept[1] + 1
            set_aside(records.part(kept[1], start), 'the units, which are in attrs["units"]')
    elif header is None and start and _could_be_names(above := head[start - 1]):
        raise ValueError(
            f"line {records.lines[start - 1]} has {len(above)} names for {width} columns. "
            f"Correct it, or pass {option('separator')} or {option('header', False)}."
        )
    set_aside(titles, "a title or a comment")
    body = _without_the_end(records.part(start), width)
    totals = Rows()
    while body.cells and _is_total(body):
        set_aside(body.part(-1), "a total of the rows above it")
        totals.insert(0, (body.cells[-1] + [""] * width)[:width])
        body = _without_the_end(body.part(0, -1), width)
    least = max(j for j, name in enumerate(names, 1) if name or j == 1) if names else width
    rows = _regular(body, width, min(least, width))
    if not rows.cells:
        raise ValueError("it holds no rows of data.")
    return Parts(names, units, rows, totals)
