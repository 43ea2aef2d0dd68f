"""The joint density and the clusters of Old Faithful's eruptions and waiting times."""

import common
import pandas as pd

import numpyro_levy as nl


def main(args):
    table = common.read_columns(args, nl.datasets.faithful(), 2)
    table = pd.DataFrame(common.numbers(table), columns=table.columns)
    # A Dirichlet process mixture of bivariate normals, with a prior scaled to the data.
    fit = nl.fit_mixture(table, types=dict.fromkeys(table, "number"), **common.settings(args))
    print(fit.summary().round(3))
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, "faithful.png", 500, "the two columns to fit"))
