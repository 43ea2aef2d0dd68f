"""How a response's distribution, and its probability of passing a threshold, change along a covariate."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl

# The prior of a cluster's line and its variance, which may be tiny, for a standardised response.
LINE = nl.RegressionBase(np.zeros(2), np.array([0.01, 0.001]), 1.0, 0.01)


@nl.moment_match(tolerance=0.01)
def model(x, response=None, level=None, num_levels=1):
    """Each cluster is a line. Its weight is a bell in x, which lies in [0, 1], and shifts by level."""
    base = {"centre": dist.Normal(0.5, 0.5), "reach": dist.LogNormal(-1.5, 1.2), "line": LINE}
    if level is not None:
        base["shifts"] = dist.Normal(0.0, 2.0).expand([num_levels])

    def log_factor(atom):
        bell = -0.5 * ((x - atom["centre"]) / atom["reach"]) ** 2
        return bell if level is None else bell + atom["shifts"][level]

    g = nl.crm("g", nl.GammaProcess(1.0), base).reweight(log_factor)
    line = np.column_stack([np.ones(len(x)), x - 0.5])
    numpyro.sample("response", nl.InfiniteMixture(g, covariates=line), obs=response)


def main(script):
    table = script.table(nl.datasets.mcycle())
    if table.shape[1] not in (2, 3):
        raise ValueError("choose a covariate, a response and perhaps a factor with --columns.")
    x, y = script.numbers(table.iloc[:, :2]).T
    names, level = (
        np.unique(table.iloc[:, 2].astype(str), return_inverse=True)
        if table.shape[1] == 3
        else ([""], None)
    )
    centre, scale, grid = y.mean(), y.std(), np.linspace(0, 1, 60)
    data = ((x - x.min()) / np.ptp(x), (y - centre) / scale, level, len(names))
    fit = nl.fit_model(model, *data, **script.settings(num_chains=2, num_samples=500))
    print(fit.summary().round(3))

    samples, places = (
        {site: draws[::5] for site, draws in fit.samples.items()},
        x.min() + np.ptp(x) * grid,
    )
    threshold = np.quantile(y, 0.25) if script.args.threshold is None else script.args.threshold
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(x, y, ".", color="0.3")
    for code, name in enumerate(names):
        new = (grid, None, None if level is None else np.full(len(grid), code), len(names))
        quantiles = nl.posterior_quantiles(model, samples, [0.05, 0.5, 0.95], *new).mean(0)
        left.plot(places, centre + scale * quantiles.T, color=f"C{code}")
        below = nl.posterior_cdf(model, samples, [(threshold - centre) / scale], *new)[:, 0]
        right.fill_between(places, *nl.credible_band(below), color=f"C{code}", alpha=0.3)
        right.plot(places, below.mean(0), color=f"C{code}", label=name)
    left.set(xlabel=table.columns[0], ylabel=table.columns[1], title="5%, 50% and 95% quantiles")
    right.set(
        xlabel=table.columns[0],
        title=f"The probability of less than {threshold:.4g}, with a 95% band",
    )
    if level is not None:
        right.legend(title=table.columns[2])
    script.save(fit, left)


if __name__ == "__main__":
    script = nl.Script(__doc__, "dose.png", "the covariate, the response, and perhaps a factor")
    script.add_argument("--threshold", type=float, help="by default the response's lower quartile")
    script.run(main)
