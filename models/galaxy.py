"""The density of the Galaxy velocities under a normalised generalised gamma mixture."""

import numpy as np
import numpyro

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(y, discount, centre, variance):
    levy = nl.GeneralizedGammaProcess(mass=1.0, discount=discount, rate=1.0)
    g = nl.crm("g", levy, nl.NormalInverseGamma(centre, 0.01, 2.0, variance))
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def main(script):
    table = script.table({"velocity (1000 km/s)": nl.datasets.galaxies()}, 1)
    y = script.numbers(table)[:, 0]
    prior = (np.median(y), y.var() / 20) if script.args.file else (20.0, 1.0)
    data = (y, script.args.discount, *prior)
    method = script.args.sampler.replace("gibbs", "auto")
    # Gibbs draws of the bundled data are cheap, and this many give the mean count to one decimal.
    num_samples = 2000 if script.args.file or method == "nuts" else 12_000
    settings = script.settings(num_samples=num_samples, num_chains=2)
    fit = nl.fit_model(model, *data, method=method, **settings)

    step = len(fit.samples["g_num_clusters"]) // 1000 or 1
    samples = {site: draws[::step] for site, draws in fit.samples.items()}
    print("Truncation of", nl.truncation_report(model, samples, *data))
    print(f"Number of clusters: {np.mean(fit.samples['g_num_clusters']):.1f} on average")
    print(fit.summary().round(3))
    grid = np.linspace(y.min() - np.ptp(y) / 10, y.max() + np.ptp(y) / 10, 300)
    ax = nl.plot.density(grid, nl.posterior_density(model, samples, grid, *data), y)
    ax.set_xlabel(table.columns[0])
    script.save(fit, ax)


if __name__ == "__main__":
    script = nl.Script(__doc__, "galaxy.png", "the column to fit")
    script.add_argument(
        "--sampler", choices=["gibbs", "collapsed", "conditional", "nuts"], default="gibbs"
    )
    script.add_argument(
        "--discount", type=float, default=0.5, help="0 is the Dirichlet process (default: 0.5)"
    )
    script.run(main)
