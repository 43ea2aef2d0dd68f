"""The joint density and the clusters of Old Faithful's eruptions and waiting times."""

import pandas as pd

import numpyro_levy as nl


def main(script):
    table = script.table(nl.datasets.faithful(), 2)
    table = pd.DataFrame(script.numbers(table), columns=table.columns)
    # A Dirichlet process mixture of bivariate normals, with a prior scaled to the data.
    fit = nl.fit_mixture(
        table, types=dict.fromkeys(table, "number"), **script.settings(num_samples=500)
    )
    print(fit.summary().round(3))
    script.save(fit, fit.plot())


if __name__ == "__main__":
    nl.Script(__doc__, "faithful.png", "the two columns to fit").run(main)
