"""A fit as one HTML page that needs no network and no script. All text in it is escaped."""

import base64
import html
import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_levy._messages import readable

MAX_ROWS, MAX_COLUMNS = 200, 30
# Even if some text were not escaped, the page could load and run nothing.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae3; font-size: 1.2rem }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.25rem 0.7rem; border-bottom: 1px solid #e6e9ef; text-align: left; vertical-align: top }
td:first-child { font-weight: 600 }
@media (max-width: 44rem) {
  table { width: max-content }
  th, td { padding: 0.25rem 0.45rem }
  th { max-width: 5rem }
  td { max-width: 19rem }
  td:first-child { max-width: 7rem }
}
summary { cursor: pointer }
.doubt { background: #fff4dd; border-left: 4px solid #d98f00; padding: 0.6rem 1rem }
img { max-width: 100% }
pre { background: #f3f5f8; padding: 0.8rem; white-space: pre-wrap }
"""


class Caution(str):
    """A sentence that must stand out."""


class Code(str):
    pass


class Folded(NamedTuple):
    """A table that the reader opens."""

    label: str
    table: Any


def cell_text(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return readable(value) if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """With its cells as a reader would write them, and its row names as the first column."""
    texts = table.astype(object).map(cell_text)
    names = table.index.to_flat_index().map(cell_text)
    texts.insert(0, table.index.name or "", names, allow_duplicates=True)
    return texts.rename_axis(columns=None)


def _table(whole: pd.DataFrame) -> str:
    shown = as_text(whole.iloc[:MAX_ROWS, :MAX_COLUMNS]).to_html(index=False, border=0)
    if len(whole) > MAX_ROWS:
        shown += f"<p>These are the first {MAX_ROWS} of {len(whole):,} rows.</p>"
    if whole.shape[1] > MAX_COLUMNS:
        shown += f"<p>These are the first {MAX_COLUMNS} of {whole.shape[1]:,} columns.</p>"
    return f'<div class="table">{shown}</div>'


def _picture(figure: Any) -> str:
    figure.savefig(content := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    source = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="The plot of the fit" src="data:image/png;base64,{source}">'


def _element(part: Any) -> str:
    if isinstance(part, Folded):
        return (
            f"<details><summary>{html.escape(part.label)}</summary>{_table(part.table)}</details>"
        )
    if isinstance(part, pd.DataFrame):
        return _table(part)
    if isinstance(part, Code):
        return f"<pre>{html.escape(part)}</pre>"
    if isinstance(part, Caution):
        return f'<p class="doubt">{html.escape(part)}</p>'
    return f"<p>{html.escape(part)}</p>" if isinstance(part, str) else _picture(part)


def fragment(parts: list[Any]) -> str:
    """Sentences, tables and figures."""
    return "\n".join(map(_element, parts)).replace("\0", " ")


def page(title: str, sections: dict[str, list[Any]]) -> str:
    body = "\n".join(f"<h2>{name}</h2>\n{fragment(parts)}" for name, parts in sections.items())
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n</body></html>\n"
    )
