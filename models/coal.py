"""The rate of British coal-mine explosions, as a kernel smoothed over a gamma process."""

import common
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl
from numpyro_levy.cli import events


@nl.moment_match(tolerance=0.01)
def model(times, start, end, usual_mass=15.0, region=None):
    length = end - start
    mass = numpyro.sample("mass", dist.LogNormal(np.log(usual_mass), 0.5))
    scale = numpyro.sample("scale", dist.LogNormal(np.log(0.05 * length), 0.5))
    base = dist.Uniform(start - 0.2 * length, end + 0.2 * length)
    g = nl.crm("g", nl.GammaProcess(mass, mass / (1.4 * len(times))), base)
    numpyro.sample("times", nl.PoissonField(g, scale, start, end), obs=times)


if __name__ == "__main__":
    options = events.add_own_options(common.parser(__doc__, "coal.png", 1000, events.COLUMNS))
    common.run(lambda args: events.main(args, model, {"year": nl.datasets.coal()}), options)
