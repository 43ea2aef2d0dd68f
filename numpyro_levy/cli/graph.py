"""Sparsity, growth and communities of a network, from a file with a row for each edge."""

import argparse
import re
from typing import Any

from numpyro_levy._messages import note
from numpyro_levy.cli.inputs import choose_columns, open_sheet
from numpyro_levy.cli.options import add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.files.formats import as_matrix
from numpyro_levy.files.reader import Sheet
from numpyro_levy.fits.graph.fit import fit_graph

ENDS = (("source", "target"), ("from", "to"))
INDEX_NAME = re.compile(r"(?i)id|index|row|edge([\W_]*id)?|unnamed.*")


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "graph.png", "the two nodes, and perhaps a count (default: the first two)")
    options.add_argument(
        "--directed", action="store_true", help="an edge runs from the first node to the second"
    )
    options.add_argument(
        "--bipartite",
        action=argparse.BooleanOptionalAction,
        help="the two columns are two sides, such as buyers and goods",
    )
    options.add_argument("--multigraph", action="store_true", help="repeated edges are data")
    options.add_argument(
        "--communities", action="store_true", help="also find overlapping communities"
    )
    add_output(options, "a table of the nodes", "nodes")


def _is_counter(column: Any) -> bool:
    return column.dtype.kind == "i" and column.is_unique and column.is_monotonic_increasing


def _adjacency(sheet: Sheet) -> Any:
    """The table with its rows named as its columns are, if it is a matrix of links."""
    table = sheet.table
    first = sheet.table.columns[0]
    if list(sheet.texts(first)) == list(table)[1:]:
        return table.iloc[:, 1:].set_axis(list(table)[1:])
    is_square = len(table) == table.select_dtypes("number").shape[1] == table.shape[1] > 3
    return table.set_axis(list(table)) if is_square else None


def _default_columns(table: Any) -> list[str]:
    names = list(table)
    folded = [name.casefold() for name in table]
    if "directed" in table.attrs and "weight" in table:  # From GraphML.
        return [*names[:2], "weight"]
    for pair in ENDS:
        if set(pair) <= set(folded):
            return [names[folded.index(end)] for end in pair]
    is_unnamed = names[0] == "column_1" and names[1:2] != ["column_2"]
    is_index = is_unnamed or (INDEX_NAME.fullmatch(names[0]) and _is_counter(table[names[0]]))
    return names[1:3] if is_index and len(names) > 2 else names[:2]


def _edges(args: argparse.Namespace, sheet: Sheet) -> Any:
    whole = sheet.table
    if not args.columns and (matrix := _adjacency(sheet)) is not None:
        return matrix
    is_counted = "shape" in whole.attrs and not (whole["value"] % 1).any()
    names = args.columns or (list(whole) if is_counted else _default_columns(whole))
    edges = choose_columns(whole, names, None)
    if "shape" in whole.attrs and not (args.directed or args.bipartite):
        matrix = as_matrix(whole).tocsr()
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"the matrix has shape {matrix.shape}: a matrix of links is square.")
        edges = edges if (matrix != matrix.T).nnz else edges[whole["row"] <= whole["column"]]
    # Names are text, so that 007 and 7 stay apart.
    edges = edges.assign(**{name: sheet.texts(name) for name in list(edges)[:2]})
    if args.header is None and set(list(edges)[:2]) & set(edges.iloc[:, :2].to_numpy().ravel()):
        note(
            f"The first line ({', '.join(whole)}) names nodes, and was read as an edge. If it is the "
            "header, pass --header."
        )
        args.header = False
        return _edges(args, open_sheet(args))
    if not args.columns and whole.shape[1] > edges.shape[1]:
        note(
            f"The edges were read from the columns {', '.join(map(str, edges))}.",
            "To add a column of counts, name all three with --columns.",
            warns=False,
        )
    return edges


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    args.directed |= sheet.table.attrs.get("directed", False)
    own: dict[str, Any] = {
        "multigraph": args.multigraph or None,
        "bipartite": args.bipartite,
        "missing": args.missing or None,
    } | settings(args)
    edges = _edges(args, sheet)
    show(args, fit_graph(edges, args.directed, args.communities, **own))
