"""A fit as one HTML page that needs no network and no script. All text in it is escaped."""

import base64
import html
import io
from typing import Any, NamedTuple

MAX_ROWS, MAX_COLUMNS = 40, 14
# Even if some text were not escaped, the page could load and run nothing.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae3; font-size: 1.2rem }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.25rem 0.7rem; border-bottom: 1px solid #e6e9ef; text-align: left; vertical-align: top }
td.number, th.number { text-align: right; white-space: nowrap }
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


def _text(value: Any) -> str:
    return html.escape(str(value).encode(errors="replace").decode().replace("\0", " "))


def _cell(value: Any) -> str:
    import pandas as pd

    if pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        # A ratio such as 1.003 would be rounded to 1.
        digits = 5 if abs(value - 1) < 0.01 else 3
        return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.{digits}g}"
    return _text(value).removesuffix(" 00:00:00")


def _table(whole: Any) -> str:
    table = whole.iloc[:MAX_ROWS, :MAX_COLUMNS]
    kinds = [' class="number"' * (kind.kind in "iuf") for kind in table.dtypes]

    def row(name: Any, cells: Any, tag: str) -> str:
        each = (f"<{tag}{kind}>{_cell(x)}</{tag}>" for kind, x in zip(kinds, cells, strict=True))
        return f"<tr><th>{_cell(name)}</th>{''.join(each)}</tr>"

    rows = (row(name, cells, "td") for name, *cells in table.itertuples(name=None))
    head = row(table.index.name, table.columns, "th")
    cut = "<p>These are the first {:,} of {:,} {}.</p>"
    sizes = zip(table.shape, whole.shape, ("rows", "columns"), strict=True)
    notes = "".join(cut.format(*size) for size in sizes if size[0] < size[1])
    return (
        "<div "
        f'class="table"><table><thead>{head}</thead><tbody>{"".join(rows)}</tbody></table></div>{notes}'
    )


def _picture(figure: Any) -> str:
    figure.savefig(content := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    source = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="The plot of the fit" src="data:image/png;base64,{source}">'


def fragment(parts: list[Any]) -> str:
    """Sentences, tables and figures. None is left out."""

    def one(part: Any) -> str:
        if isinstance(part, Folded):
            return f"<details><summary>{_text(part.label)}</summary>{_table(part.table)}</details>"
        if not isinstance(part, str):
            return _picture(part) if hasattr(part, "savefig") else _table(part)
        if isinstance(part, Code):
            return f"<pre>{_text(part)}</pre>"
        return "<p{}>{}</p>".format(' class="doubt"' * isinstance(part, Caution), _text(part))

    return "\n".join(one(part) for part in parts if part is not None)


def page(title: str, sections: dict[str, list[Any]]) -> str:
    body = "\n".join(f"<h2>{name}</h2>\n{fragment(parts)}" for name, parts in sections.items())
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_text(title)}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{_text(title)}</h1>\n{body}\n</body></html>\n"
    )
