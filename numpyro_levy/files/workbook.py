"""The records of an xlsx workbook, read by openpyxl."""

import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from numpyro_levy._messages import note, option
from numpyro_levy.files.cells import Typed
from numpyro_levy.files.records import Records, Rows

MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
# A formula whose text result is empty has the type "str". Any other must have a value.
UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v\s*/>|<v></v>)?</c>'
)


def _cells(row: Any) -> list[str]:
    """Up to the last cell that holds a value."""
    from openpyxl.utils.escape import unescape

    values = [unescape(x.value) if isinstance(x.value, str) else x.value for x in row]
    width = max((place for place, x in enumerate(values, 1) if x is not None), default=0)
    pairs = zip(values[:width], row, strict=False)
    return ["" if x is None else Typed.of(x, cell.number_format) for x, cell in pairs]


def _source(archive: zipfile.ZipFile, sheet: str) -> bytes:
    """A sheet's XML. openpyxl's quick mode shows neither merged cells nor missing results."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    own = next(x.attrib for x in sheets if x.get("name") == sheet)
    link = next(value for name, value in own.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _fill_merged(rows: Rows, source: bytes) -> None:
    from openpyxl.utils import range_boundaries

    for span in MERGED.findall(source):
        left, top, _, bottom = range_boundaries(span.decode())
        if top <= len(rows) and left <= len(rows[0]):
            for row in rows[top:bottom]:
                row[left - 1] = rows[top - 1][left - 1]


def workbook_records(content: bytes, sheet: str | None, limit: int) -> Records:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    if (size := sum(item.file_size for item in archive.infolist())) > 5 * limit:
        raise ValueError(
            f"it unpacks to {size:,} bytes, over five times max_bytes. Raise max_bytes."
        )
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    tables = {}
    if sheet is not None and sheet not in pages:
        raise ValueError(f"it has no sheet {sheet!r}, only {list(pages)}.")
    for name in pages if sheet is None else [sheet]:
        pages[name].reset_dimensions()  # The size that the file states can be far off.
        rows = list(map(_cells, pages[name].iter_rows()))
        while rows and not rows[-1]:
            rows.pop()
        if rows:
            tables[name] = rows
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {list(tables)} all hold data. Choose one with {option('sheet')}."
        )
    if not tables:
        raise ValueError("it holds no rows of data.")
    ((name, rows),) = tables.items()
    left = min(next(j for j, x in enumerate([*row, "x"]) if x) for row in rows if row)
    width = max(map(len, rows))
    source = _source(archive, name)
    rows = [row + [""] * (width - len(row)) for row in rows]
    _fill_merged(rows, source)
    if places := [x.decode() for x in UNCOMPUTED.findall(source)]:
        note(
            f"Formulas with no saved value were read as missing: {len(places):,}, in "
            f"{', '.join(places[:5])}.",
            "Open the workbook in a spreadsheet and save it, which computes them.",
        )
    return Records([row[left:] for row in rows], range(1, len(rows) + 1))
