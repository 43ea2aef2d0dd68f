"""The intensity of the hickories in Lansing Woods, as a kernel smoothed over a gamma field."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(points, low, high, mass):
    side = np.prod(high - low) ** 0.5
    scale = numpyro.sample("scale", dist.LogNormal(np.log(0.05 * side), 0.5))
    # Trees near the edge can come from atoms beyond it.
    base = dist.Uniform(low - 0.1 * side, high + 0.1 * side)
    share_inside = np.prod((high - low) / (high - low + 0.2 * side))
    g = nl.crm("g", nl.GammaProcess(mass, mass * share_inside / len(points)), base)
    field = nl.PoissonField(g, scale, low, high)
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)


def main(script):
    hickories = nl.datasets.lansing().query("species == 'hickory'")[["x", "y"]]
    points = script.numbers(script.table(hickories, 2))
    low, high = points.min(0), points.max(0)
    data = (points - low, np.zeros(2), high - low, 2 * len(points) ** 0.5)
    fit = nl.fit_model(model, *data, **script.settings(num_chains=2, num_samples=500))
    print(fit.summary().round(3))

    samples = {site: draws[::5] for site, draws in fit.samples.items()}
    x, y = np.linspace(0, high - low, 90).T
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), -1)
    intensity = nl.posterior_intensity(model, samples, grid, *data).mean(0)
    script.save(fit, nl.plot.heatmap(x + low[0], y + low[1], intensity, points, label="intensity"))


if __name__ == "__main__":
    nl.Script(__doc__, "forest.png", "the two coordinates").run(main)
