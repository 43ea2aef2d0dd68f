"""Sparsity, growth and communities of a network, from a file with a row for each edge."""

import argparse

from numpyro_levy.cli.inputs import choose_columns, open_sheet
from numpyro_levy.cli.options import add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.graph.fit import fit_graph


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "graph.png", "the two nodes, and perhaps a count (default: the first two)")
    options.add_argument(
        "--directed", action="store_true", help="an edge runs from the first node to the second"
    )
    options.add_argument("--multigraph", action="store_true", help="repeated edges are data")
    options.add_argument(
        "--communities", action="store_true", help="also find overlapping communities"
    )
    add_output(options, "a table of the nodes", "nodes")


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    whole = sheet.table
    edges = choose_columns(whole, args.columns or list(whole)[:2], None).copy()
    if not args.columns and whole.shape[1] > 2:
        print(
            f"The edges are {list(edges)}. To add a column of counts, name all three with --columns."
        )
    for name in list(edges)[:2]:  # Names are text, so that 007 and 7 stay apart.
        cells = sheet.cells[whole.columns.get_loc(name)][: len(whole)]
        edges[name] = [
            None if gap else str(x).strip()
            for x, gap in zip(cells, whole[name].isna(), strict=True)
        ]
    show(
        args,
        fit_graph(
            edges,
            args.directed,
            args.communities,
            multigraph=args.multigraph or None,
            **settings(args),
        ),
    )
