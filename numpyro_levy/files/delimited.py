"""Text with a separator between its cells, parsed by Python's `csv`."""

import csv
import io
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from numpyro_levy._messages import note, option
from numpyro_levy.files.cells import CLOCK, DATE, is_number, is_value
from numpyro_levy.files.records import (
    COMMENT,
    SAMPLE,
    Records,
    Rows,
    fits,
    looks_like_names,
    num_titles,
    set_aside,
    usual_width,
)

SEPARATORS = ("\t", ",", ";", "|", "\uff0c", " ")
# It stands for the separator of a single column, since no text holds it.
NONE = "\x01"
# Cells with this many words on average are pieces of sentences.
SENTENCE_WORDS = 4


def _lines(text: str, separator: str) -> Iterable[str]:
    """They are made as they are needed, since often only the first ones are."""
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    return (
        (x.replace("\t", " ").strip(" \r\n") + "\n" for x in lines) if separator == " " else lines
    )


def _parse(text: str, separator: str, limit: int | None, **dialect: Any) -> Records:
    def reader() -> Any:
        return csv.reader(_lines(text, separator), delimiter=separator, **dialect)

    cells = list(itertools.islice(first := reader(), limit))
    if first.line_num == len(cells):
        return Records(cells, range(1, len(cells) + 1))
    again = reader()
    return Records(
        cells, [1, *(again.line_num + 1 for _ in itertools.islice(again, len(cells) - 1))]
    )


def _pads_its_quotes(text: str, separator: str) -> bool:
    """Whether spaces stand before an opening quotation mark, as in: a, "b, c"."""
    start = rf"(?:^|(?<=[\r\n{re.escape(separator)}]))"
    sample = text[:100_000]
    unquoted = re.sub(rf'{start}"[^"]*(?:""[^"]*)*(?:"|\Z)', "x", sample)
    return bool(re.search(rf'{start} +"', unquoted))


def _records(text: str, separator: str, limit: int | None = None) -> Records:
    """By the standard, or else with quotation marks that hold within their line."""
    limit_before = csv.field_size_limit(2**31 - 1)
    skips = separator == " " or (separator != NONE and _pads_its_quotes(text, separator))
    try:
        return _parse(text, separator, limit, strict=True, skipinitialspace=skips)
    except csv.Error:
        if limit or separator in (NONE, "\t"):  # Plain lines and TSV know no quoting.
            return _parse(text, separator, limit, quoting=csv.QUOTE_NONE, skipinitialspace=skips)
        found = _parse(text + "\n\n", separator, None, skipinitialspace=True)
        for cells, line in zip(*found, strict=True):
            if any("\n" in cell or "\r" in cell for cell in cells):
                raise ValueError(
                    f"line {line} opens a quotation mark that is not closed. Correct it."
                ) from None
        return found
    finally:
        csv.field_size_limit(limit_before)


def _comments_apart(records: Records) -> tuple[Records, Records]:
    """Between spaces, a comment can have any number of cells."""
    is_comment = [bool(cells and COMMENT.match(cells[0])) for cells in records.cells]
    return records.where([not x for x in is_comment]), records.where(is_comment)


class Dialect(NamedTuple):
    """What the start of a text looks like, when it is cut at one separator."""

    separator: str
    titles: Rows
    rows: Rows
    width: int

    @classmethod
    def of(cls, text: str, separator: str) -> "Dialect":
        records = _records(text, separator, SAMPLE)
        head = (_comments_apart(records)[0] if separator == " " else records).head()
        start = num_titles(head, width := usual_width(head))
        rows = [x for x in head[start:] if any(x) and (fits(x, width) or not COMMENT.match(x[0]))]
        titles = [x for x in head[:start] if not (x and COMMENT.match(x[0]))]
        return cls(separator, list(itertools.dropwhile(lambda x: not any(x), titles)), rows, width)

    @property
    def regular_share(self) -> float:
        return sum(fits(cells, self.width) for cells in self.rows) / max(len(self.rows), 1)

    @property
    def needs_no_repair(self) -> bool:
        return self.regular_share == 1 and all(fits(x, self.width) for x in self.titles)

    @property
    def cells(self) -> list[str]:
        return [cell for cells in self.rows[1:50] or self.rows for cell in cells if cell]

    @property
    def share_of_values(self) -> float:
        found = [is_value(cell) and " " not in cell for cell in self.cells]
        return sum(found) / max(len(found), 1)

    @property
    def has_header(self) -> bool:
        return looks_like_names(self.rows[0], self.rows[1:])


def _is_punctuation(text: str, separator: str) -> bool:
    """In a sentence, a space follows a comma."""
    start = text[:20_000]
    return separator != " " and start.count(separator + " ") > 0.8 * start.count(separator)


def _words(cells: list[str]) -> float:
    """The mean number. A script without spaces has about two characters to a word."""
    text = " ".join(cells)
    return (len(text.split()) + len(re.findall("[\u0e00-\u0eff\u3040-\u9fff]", text)) / 2) / max(
        len(cells), 1
    )


def _is_a_table(reading: Dialect, lines: Dialect, text: str, suffix: str) -> bool:
    """Whether there is a reason to cut the lines at this separator."""
    separator, rows = reading.separator, reading.rows
    if reading.width == 1 or reading.regular_share < 0.6:
        return False
    whole = [cells[0] for cells in lines.rows[1:][-20:]]
    if separator in ", " and whole and all(DATE.fullmatch(x) and CLOCK.fullmatch(x) for x in whole):
        return False
    if separator in ", " and whole and all(map(is_number, whole)) and not reading.has_header:
        return reading.needs_no_repair and reading.share_of_values == 1
    if reading.has_header and (separator != " " or reading.regular_share > 0.9):
        return len(rows) > 2 or not reading.titles or not any(reading.titles[-1])
    if (
        reading.share_of_values > 0.9
        and len(rows) > 2
        and not (reading.titles and reading.regular_share < 0.9)
    ):
        return True
    # In a CSV file a single column would have its commas quoted.
    is_standard = (separator, suffix) == (",", ".csv") and not _is_punctuation(text, separator)
    if reading.titles and any(reading.titles[-1]) and not is_standard:
        return False
    if separator == " ":
        # In a list of edges, the same names stand in both columns.
        has_edges = reading.width == 2 and {x[0] for x in rows} & {x[-1] for x in rows}
        has_reason = suffix != ".csv" or reading.share_of_values or has_edges
        is_narrow = reading.width <= 3 or reading.share_of_values > 0.2
        return reading.regular_share == 1 and bool(has_reason) and is_narrow
    is_prose = separator == "\uff0c" or _is_punctuation(text, separator)
    return not (is_prose and _words(rows[0]) >= SENTENCE_WORDS - 1 and not reading.share_of_values)


def _find_separator(text: str, decimal: str | None, suffix: str) -> str:
    lines = Dialect.of(text, NONE)
    readings = [Dialect.of(text, x) for x in SEPARATORS if x in text]
    tables = [x for x in readings if _is_a_table(x, lines, text, suffix)]
    if any(x.separator != " " and x.needs_no_repair for x in tables):
        tables = [x for x in tables if x.separator != " " or x.share_of_values == 1]
    if decimal == ",":
        tables = [x for x in tables if x.separator != "," or x.has_header or not x.share_of_values]
    if not tables:
        for x in readings:
            is_even = x.width > 1 and x.regular_share > 0.9 and len(x.rows) > 2
            names = next(filter(any, x.titles + x.rows), [])
            is_ragged = len(names) > 1 and x.separator != " " and x.regular_share < 0.6
            is_short = _words(names) < SENTENCE_WORDS - 1 and not _is_punctuation(text, x.separator)
            if is_short and (is_ragged or (is_even and not any(map(is_value, lines.cells)))):
                _say_both("as a single column", x.separator)
                break
        return NONE

    def rank(x: Dialect) -> tuple:
        is_apart = x.separator != " " and not _is_punctuation(text, x.separator)
        return x.needs_no_repair, x.regular_share > 0.9, x.has_header, x.share_of_values, is_apart

    usual = "," if suffix == ".csv" else "\t"
    best, *others = sorted(tables, key=lambda x: (rank(x), x.separator == usual), reverse=True)
    if best.separator == "," and decimal is None and all(is_number(x[0]) for x in lines.rows):
        raise ValueError(
            f'a line such as "{lines.rows[0][0]}" may be one number or two. Pass {option("decimal", ",")} '
            f"for one, or {option('separator', ',')} for two."
        )
    if others and others[0].separator != " " and rank(others[0]) == rank(best):
        _say_both(f"with {best.separator!r} between its cells", others[0].separator)
    return best.separator


def _say_both(chosen: str, other: str) -> None:
    note(
        f"The file was read {chosen}. It could also be cut at {other!r}: for that, pass "
        f"{option('separator', other)}."
    )


def text_records(
    text: str, separator: str | None, decimal: str | None, suffix: str
) -> tuple[Records, str]:
    """The records, and the separator, which is empty for a single column."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        separator = separator or declared[1]
        text = "\n" + text[declared.end() :].removeprefix("\n")
    separator = separator or _find_separator(text, decimal, suffix)
    records = _records(text, separator)
    if separator == " ":
        records, comments = _comments_apart(records)
        set_aside(comments, "a comment")
    return records, separator.strip(NONE)


def is_prose(records: Records, suffix: str) -> bool:
    """Whether a single column is a document on each line, of which the first is no header."""
    first, *rest = [cells for cells in records.head() if any(cells)][:50] or [[]]
    texts = [cells[0] for cells in rest or [first] if cells]
    are_sentences = _words(texts) >= SENTENCE_WORDS - 1 and not any(map(is_value, texts[-5:]))
    return are_sentences and suffix not in (".csv", ".tsv") and _words(first) > 1
