"""The rate of British coal-mine explosions, as a kernel smoothed over a gamma process."""

import common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(times, start, end):
    length = end - start
    mass = numpyro.sample("mass", dist.LogNormal(np.log(15.0), 0.5))
    scale = numpyro.sample("scale", dist.LogNormal(np.log(0.05 * length), 0.5))
    base = dist.Uniform(start - 0.2 * length, end + 0.2 * length)
    g = nl.crm("g", nl.GammaProcess(mass, mass / (1.4 * len(times))), base)
    numpyro.sample("times", nl.PoissonField(g, scale, start, end), obs=times)


def main(args):
    column = common.read_columns(args, {"year": nl.datasets.coal()}, 1).iloc[:, 0]
    times = np.sort(common.event_times(column, args.date_format))
    common.spread(times)
    start, end = args.window or (times[0], times[-1])
    mcmc = common.sample(
        nl.CRMGibbs(model, max_clusters=150 + len(times) // 20, sweeps=4), args, times, start, end
    )
    print(nl.summary(mcmc).round(3))

    grid = np.linspace(start, end, 300)
    intensity = nl.posterior_intensity(
        model, common.some_draws(mcmc, 1000), grid, times, start, end
    )
    fitted = nl.PoissonProcess(lambda t: jnp.interp(t, grid, intensity.mean(0)), start, end)
    residuals = np.sort(jax.jit(lambda: fitted.residuals(times))())
    print(
        f"Rescaled gaps against the unit exponential: p = {stats.kstest(residuals, 'expon').pvalue:.2f}"
    )
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(2, 1), layout="constrained")
    nl.plot.intensity(grid, intensity, times, ax=axes[0]).set_xlabel(column.name)
    axes[1].plot(stats.expon.ppf((np.arange(len(times)) + 0.5) / len(times)), residuals, ".")
    axes[1].axline((0, 0), slope=1, color="0.5")
    axes[1].set(xlabel="exponential quantile", ylabel="rescaled gap")
    common.finish(args, figure, mcmc)


if __name__ == "__main__":
    options = common.parser(__doc__, "coal.png", 1000, "the event times, as numbers or dates")
    options.add_argument(
        "--window",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help="in years for dates (default: the times' range)",
    )
    options.add_argument("--date-format", help="such as %%d/%%m/%%Y, if the dates leave it unclear")
    common.run(main, options)
