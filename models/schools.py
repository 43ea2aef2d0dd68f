"""Exam scores in 65 London schools, which share their clusters and differ in the weights."""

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


def main(script):
    table = script.table(nl.datasets.exam()[["school", "score"]], 2)
    (school, names), score = pd.factorize(table.iloc[:, 0]), script.numbers(table.iloc[:, 1])
    data = (school, len(names), (score - score.mean()) / score.std())
    fit = nl.fit_model(model, *data, **script.settings(num_chains=2, num_samples=500))
    print(fit.summary().round(3))

    grid = np.linspace(-4, 4, 150)
    density = nl.posterior_group_density(
        model, {site: draws[::2] for site, draws in fit.samples.items()}, grid, *data
    )
    means = density[..., :-1].mean(0).T @ grid
    ax = nl.plot.band(grid, density[..., -1], label="a new school")
    for index in (int(means.argmin()), int(means.argmax())):
        nl.plot.band(grid, density[..., index], label=f"school {names[index]}", ax=ax)
    ax.set(xlabel=f"{table.columns[1]}, standardised", ylabel="density")
    script.save(fit, ax)


if __name__ == "__main__":
    nl.Script(__doc__, "schools.png", "the group and the measurement").run(main)
