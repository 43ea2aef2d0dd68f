"""Exam scores in 65 London schools, which share their clusters and differ in the weights."""

import common
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(school, num_schools, score=None):
    similarity = numpyro.sample("similarity", dist.LogNormal(np.log(5.0), 1.0))
    g0 = nl.crm("g0", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.3, 2.0, 0.5))
    with numpyro.plate("school", num_schools):
        g = nl.crm("g", nl.GammaProcess(similarity), g0)
    numpyro.sample("score", nl.InfiniteMixture(g[school]), obs=score)


def main(args):
    table = common.read_columns(args, nl.datasets.exam()[["school", "score"]], 2)
    (school, names), score = pd.factorize(table.iloc[:, 0]), common.numbers(table.iloc[:, 1])
    data = (school, len(names), (score - score.mean()) / common.spread(score))
    fit = common.fit(model, args, *data)
    print(fit.summary().round(3))

    grid = np.linspace(-4, 4, 150)
    density = nl.posterior_group_density(model, common.some_draws(fit, 400), grid, *data)
    means = density[..., :-1].mean(0).T @ grid
    ax = nl.plot.band(grid, density[..., -1], label="a new school")
    for index in (int(means.argmin()), int(means.argmax())):
        nl.plot.band(grid, density[..., index], label=f"school {names[index]}", ax=ax)
    ax.set(xlabel=f"{table.columns[1]}, standardised", ylabel="density")
    common.finish(args, ax.figure, fit)


if __name__ == "__main__":
    common.run(main, common.parser(__doc__, "schools.png", 500, "the group and the measurement"))
