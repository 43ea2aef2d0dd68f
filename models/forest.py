"""The intensity of the hickories in Lansing Woods, as a kernel smoothed over a gamma field."""

import common
import matplotlib.pyplot as plt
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


def main(args):
    table = common.read_columns(
        args, nl.datasets.lansing().query("species == 'hickory'")[["x", "y"]], 2
    )
    points = common.numbers(table)
    common.spread(points)
    around = (points.min(0), points.max(0)) if args.file else [[0.0, 0.0], [1.0, 1.0]]
    low, high = np.reshape(args.window or around, (2, 2))
    # Float32 is three times as fast here, and enough unless the window is far from the origin.
    numpyro.enable_x64(bool(np.abs([low, high]).max() > 20 * (high - low).min()))
    data = (points, low, high, args.mass or 2 * len(points) ** 0.5)
    mcmc = common.sample(nl.CRMGibbs(model, sweeps=4), args, *data, warmup=200)
    print(nl.summary(mcmc).round(3))

    x, y = np.linspace(low, high, 70).T
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    intensity = np.asarray(nl.posterior_intensity(model, common.some_draws(mcmc, 200), grid, *data))
    figure, axes = plt.subplots(
        1, 2, figsize=(11, 1 + 3.8 * min(np.ptp(y) / np.ptp(x), 1.5)), layout="constrained"
    )
    nl.plot.heatmap(x, y, intensity.mean(0), points, label="mean intensity", ax=axes[0])
    nl.plot.heatmap(x, y, intensity.std(0), label="standard deviation", ax=axes[1])
    common.finish(args, figure, mcmc)


if __name__ == "__main__":
    options = common.parser(__doc__, "forest.png", 500, "the two coordinates")
    options.add_argument(
        "--window",
        type=float,
        nargs=4,
        metavar=("X0", "Y0", "X1", "Y1"),
        help="default: the points' range",
    )
    options.add_argument("--mass", type=float, help="about the number of patches (default: 2√n)")
    common.run(main, options)
