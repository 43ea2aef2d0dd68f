"""Who meets whom in Les Misérables: the network's communities, and the links that it lacks."""

import itertools

import common
import pandas as pd

import numpyro_levy as nl


def main(args):
    edges = common.read_columns(args, nl.datasets.miserables().iloc[:, :2], 2)
    fit = nl.fit_graph(edges, communities=True, **common.settings(args))
    busiest = edges.stack().value_counts().index[:100]
    for community, members in (
        fit.memberships.loc[busiest].idxmax(axis=1).pipe(lambda x: x.groupby(x))
    ):
        print(f"{community:3}", *members.index[:6])

    linked = set(map(frozenset, edges.to_numpy()))
    absent = [pair for pair in itertools.combinations(busiest, 2) if frozenset(pair) not in linked]
    print(pd.Series(fit.link_probability(absent), absent, name="chance of a link").nlargest(5))
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, "miserables.png", 200, "the two nodes of each edge"))
