"""The intensity of the hickories in Lansing Woods, as a kernel smoothed over a gamma field."""

import common
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl
from numpyro_levy.cli import field as command


@nl.moment_match(tolerance=0.01)
def model(points, low, high, mass, window=None):
    side = np.prod(high - low) ** 0.5
    scale = numpyro.sample("scale", dist.LogNormal(np.log(0.05 * side), 0.5))
    # Trees near the edge can come from atoms beyond it.
    base = dist.Uniform(low - 0.1 * side, high + 0.1 * side)
    share_inside = np.prod((high - low) / (high - low + 0.2 * side))
    g = nl.crm("g", nl.GammaProcess(mass, mass * share_inside / len(points)), base)
    field = nl.PoissonField(g, scale, low, high, window=window)
    numpyro.deterministic("total", field.expected_count)
    numpyro.sample("points", field, obs=points)


if __name__ == "__main__":
    hickories = nl.datasets.lansing().query("species == 'hickory'")[["x", "y"]]
    options = command.add_own_options(common.parser(__doc__, "forest.png", 500, command.COLUMNS))
    common.run(lambda args: command.main(args, model, hickories), options)
