"""Sparsity, growth and communities of a network, from a file with a row for each edge."""

import argparse

from numpyro_levy.cli.inputs import choose_columns, open_sheet
from numpyro_levy.cli.options import add_output, add_shared
from numpyro_levy.cli.outputs import save, save_plot
from numpyro_levy.cli.tables import write_table
from numpyro_levy.fits.graph.fit import fit_graph


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(
        options, "graph.png", None, "the two nodes, and perhaps a count (default: the first two)"
    )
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
    fit = fit_graph(
        edges,
        args.directed,
        args.communities,
        multigraph=args.multigraph or None,
        seed=args.seed,
        num_samples=args.draws,
        num_warmup=args.draws and min(1000, 2 * args.draws),
    )
    save(args, fit)
    print(
        f"{len(fit.nodes):,} nodes. The network is sparse with probability {fit.sparse_probability:.2f}."
    )
    print("", fit.summary().round(3).to_string(), "", "If its population doubles:", sep="\n")
    print(fit.growth().round().to_string())
    if args.communities:
        shares = fit.memberships
        nodes = shares.round(4).add_prefix("community_").assign(community=shares.idxmax(axis=1))
    else:
        nodes = fit.memberships.iloc[:, :0].assign(
            sociability=fit.samples["sociability"].mean(0, dtype=float)
        )
    write_table(nodes.reset_index(), args.output)
    save_plot(args, fit.plot().figure)
