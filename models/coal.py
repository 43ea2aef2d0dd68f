"""The rate of British coal-mine explosions, as a kernel smoothed over a gamma process."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(times, start, end, usual_mass=15.0):
    length = end - start
    mass = numpyro.sample("mass", dist.LogNormal(np.log(usual_mass), 0.5))
    scale = numpyro.sample("scale", dist.LogNormal(np.log(0.05 * length), 0.5))
    base = dist.Uniform(start - 0.2 * length, end + 0.2 * length)
    g = nl.crm("g", nl.GammaProcess(mass, mass / (1.4 * len(times))), base)
    numpyro.sample("times", nl.PoissonField(g, scale, start, end), obs=times)


def main(script):
    table = script.table({"year": nl.datasets.coal()}, 1)
    times = np.sort(script.numbers(table)[:, 0])
    data = (times, times[0], times[-1])
    fit = nl.fit_model(model, *data, **script.settings(num_chains=2, num_samples=1000))
    print(fit.summary().round(3))

    grid = np.linspace(times[0], times[-1], 300)
    ax = nl.plot.intensity(grid, nl.posterior_intensity(model, fit.samples, grid, *data), times)
    ax.set_xlabel(table.columns[0])
    script.save(fit, ax)


if __name__ == "__main__":
    script = nl.Script(__doc__, "coal.png", "the event times, as numbers or dates")
    script.add_argument("--date-format", help="such as %%d/%%m/%%Y, if the dates leave it unclear")
    script.run(main)
