"""The survival of diesel generator fans, under a beta process around a Weibull distribution."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl


def process(scale, shape, concentration):
    return nl.BetaProcessSurvival(dist.Weibull(scale, shape), concentration)


def model(times, failed):
    typical = times.sum() / max(failed.sum(), 1)
    scale = numpyro.sample("scale", dist.LogNormal(np.log(typical), 1.5))
    shape = numpyro.sample("shape", dist.LogNormal(0.0, 0.5))
    concentration = numpyro.sample("concentration", dist.LogNormal(np.log(20.0), 1.5))
    process(scale, shape, concentration).observe("lifetimes", times, failed)


def main(script):
    table = script.table(nl.datasets.fans(), 2)
    times, failed = script.numbers(table).T
    estimate, horizon = nl.kaplan_meier(times, failed), times.max()
    fit = nl.fit_model(model, times, failed, **script.settings(num_chains=2, num_samples=500))
    print(fit.summary().round(3))

    grid, draws = np.linspace(0, horizon, 300), fit.samples

    def curve(key, draw):
        return process(**draw).condition(times, failed).sample_survival(key, grid)

    keys = jax.random.split(jax.random.key(script.args.seed), len(draws["scale"]))
    curves = np.asarray(jax.lax.map(lambda pair: curve(*pair), (keys, draws)))
    for name, values in {
        "Survival to": curves[:, -1],
        "Mean life up to": np.trapezoid(curves, grid),
    }.items():
        low, high = nl.credible_band(values)
        print(f"{name} {horizon:g}: {values.mean():.4g} (95%: {low:.4g} to {high:.4g})")
    ax = nl.plot.survival(grid, curves, estimate)
    ax.set_xlabel(table.columns[0])
    script.save(fit, ax)


if __name__ == "__main__":
    nl.Script(__doc__, "reliability.png", "the time, and 1 for a failure or 0 if censored").run(
        main
    )
