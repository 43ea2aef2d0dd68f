"""Gorilla nests in a sanctuary, as a gamma field inside a polygon that is far from the origin."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(nests, low, high, mass, sanctuary=None):
    scale = numpyro.sample("scale", dist.LogNormal(np.log(0.05 * np.mean(high - low)), 0.5))
    # Nests near the border can come from atoms beyond it, so the base is wider than the sanctuary.
    base = dist.Uniform(low - 0.1 * (high - low), high + 0.1 * (high - low))
    g = nl.crm("g", nl.GammaProcess(mass, 0.5 * mass / len(nests)), base)
    numpyro.sample("nests", nl.PoissonField(g, scale, low, high, window=sanctuary), obs=nests)


def main(script):
    points = script.numbers(script.table(nl.datasets.gorillas(), 2))
    corners = points if script.args.file else np.asarray(nl.datasets.gorillas_window())
    low, high = corners.min(0), corners.max(0)
    # Float32 resolves the coordinates only near the origin.
    sanctuary = None if script.args.file else corners - low
    data = (points - low, np.zeros(2), high - low, 2 * len(points) ** 0.5, sanctuary)
    fit = nl.fit_model(model, *data, **script.settings(num_chains=2, num_samples=500))
    print(fit.summary().round(3))

    samples = {site: draws[::5] for site, draws in fit.samples.items()}
    x, y = np.linspace(0, high - low, 90).T
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), -1)
    intensity = nl.posterior_intensity(model, samples, grid, *data).mean(0)
    script.save(fit, nl.plot.heatmap(x + low[0], y + low[1], intensity, points, label="intensity"))


if __name__ == "__main__":
    nl.Script(__doc__, "gorillas.png", "the two coordinates").run(main)
