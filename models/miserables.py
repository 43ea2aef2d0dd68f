"""Who meets whom in Les Misérables: the network's communities, and the links that it lacks."""

import numpyro_levy as nl


def main(script):
    edges = script.table(nl.datasets.miserables().iloc[:, :2], 2)
    fit = nl.fit_graph(edges, communities=True, **script.settings(num_samples=200))
    print(fit.describe_groups(), fit.missing_links(5), sep="\n\n")
    script.save(fit, fit.plot())


if __name__ == "__main__":
    nl.Script(__doc__, "miserables.png", "the two nodes of each edge").run(main)
