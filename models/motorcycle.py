"""Acceleration in a motorcycle crash, as a mixture of spline regressions with their own noise."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro

import numpyro_levy as nl

KNOTS = np.linspace(0, 1, 12)


@nl.moment_match(tolerance=0.01)
def model(time, response=None):
    bumps = np.exp(-0.5 * ((time[:, None] - KNOTS) / KNOTS[1]) ** 2)
    g = nl.crm("g", nl.GammaProcess(0.5), nl.RegressionBase(np.zeros(len(KNOTS)), 0.01, 2.0, 0.1))
    numpyro.sample("response", nl.InfiniteMixture(g, covariates=bumps), obs=response)


def main(script):
    table = script.table(nl.datasets.mcycle(), 2)
    x, y = script.numbers(table).T
    centre, scale, grid = y.mean(), y.std(), np.linspace(0, 1, 80)
    fit = nl.fit_model(
        model,
        (x - x.min()) / np.ptp(x),
        (y - centre) / scale,
        **script.settings(num_chains=2, num_samples=1000),
    )
    print(fit.summary().round(3))

    samples, times = (
        {site: draws[::10] for site, draws in fit.samples.items()},
        x.min() + np.ptp(x) * grid,
    )
    _, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    ax.plot(x, y, ".", color="0.3")
    quantiles = nl.posterior_quantiles(model, samples, [0.05, 0.95], grid).mean(0)
    ax.plot(times, centre + scale * quantiles.T, "C1--", label=["5% and 95% quantiles", None])
    nl.plot.band(times, centre + scale * nl.posterior_mean(model, samples, grid), ax=ax)
    ax.set(xlabel=table.columns[0], ylabel=table.columns[1])
    script.save(fit, ax)


if __name__ == "__main__":
    nl.Script(__doc__, "motorcycle.png", "the covariate and the response").run(main)
