"""The density of the Galaxy velocities under a normalised generalised gamma mixture."""

import common
import numpy as np
import numpyro

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(y, discount, centre, variance):
    levy = nl.GeneralizedGammaProcess(mass=1.0, discount=discount, rate=1.0)
    g = nl.crm("g", levy, nl.NormalInverseGamma(centre, 0.01, 2.0, variance))
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def main(args):
    column = common.read_columns(args, {"velocity (1000 km/s)": nl.datasets.galaxies()}, 1).iloc[
        :, 0
    ]
    y = common.numbers(column)
    data = (
        y,
        args.discount,
        *((np.median(y), common.spread(y) ** 2 / 20) if args.file else (20.0, 1.0)),
    )
    method = args.sampler.replace("gibbs", "auto")
    fit = nl.fit_model(model, *data, method=method, **common.settings(args, num_chains=2))

    samples = common.some_draws(fit, 1000)
    print("Truncation of", nl.truncation_report(model, samples, *data))
    print(f"Number of clusters: {np.mean(fit.samples['g_num_clusters']):.1f} on average")
    print(fit.summary().round(3))
    grid = np.linspace(y.min() - np.ptp(y) / 10, y.max() + np.ptp(y) / 10, 300)
    ax = nl.plot.density(grid, nl.posterior_density(model, samples, grid, *data), y)
    ax.set_xlabel(column.name)
    common.finish(args, ax.figure, fit)


if __name__ == "__main__":
    options = common.parser(__doc__, "galaxy.png", 2000, "the column to fit")
    options.add_argument(
        "--sampler", choices=["gibbs", "collapsed", "conditional", "nuts"], default="gibbs"
    )
    options.add_argument(
        "--discount", type=float, default=0.5, help="0 is the Dirichlet process (default: 0.5)"
    )
    common.run(main, options)
