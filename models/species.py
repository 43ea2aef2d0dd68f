"""How many new tree species would more plots on Barro Colorado Island show?"""

import common
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS

import numpyro_levy as nl


def model(present):
    mass = numpyro.sample("mass", dist.LogNormal(jax.numpy.log(1 + present.sum(1).mean()), 2.0))
    discount = numpyro.sample("discount", dist.Uniform())
    concentration = numpyro.sample("concentration", dist.LogNormal(0.0, 2.0))
    levy = nl.StableBetaProcess(mass, discount, concentration)
    numpyro.sample("present", nl.IndianBuffet(levy, *present.shape), obs=present)


@jax.jit(static_argnums=(2, 3))
def new_species(key, samples, seen_plots, more_plots):
    """Draws of the number of new species after each further plot."""
    unseen = nl.StableBetaProcess(**samples).unseen_after(
        seen_plots + np.arange(more_plots)[:, None]
    )
    return jax.random.poisson(key, unseen.mass).cumsum(0).T


def main(args):
    counts = common.numbers(common.read_columns(args, nl.datasets.bci(), None))
    if counts.min() < 0:
        raise ValueError(f"the table holds the count {counts.min():g}: counts cannot be negative.")
    present = counts > 0
    mcmc = common.sample(NUTS(model), args, present)
    print(nl.summary(mcmc).round(3))

    plots, seen = len(present), present.any(0).sum()
    new = np.asarray(new_species(jax.random.key(args.seed), mcmc.get_samples(), plots, 2 * plots))
    for more in (plots, 2 * plots):
        print(
            "{} more plots would show {:.0f} new species (95%: {:.0f} to {:.0f})".format(
                more, new[:, more - 1].mean(), *nl.credible_band(new[:, more - 1])
            )
        )
    ax = nl.plot.band(np.arange(plots, 3 * plots + 1), seen + np.pad(new, ((0, 0), (1, 0))))
    orders = np.random.default_rng(args.seed).permuted(np.tile(np.arange(plots), (100, 1)), axis=1)
    observed = np.mean(
        [np.logical_or.accumulate(present[order]).sum(1) for order in orders], axis=0
    )
    ax.plot(np.arange(1, plots + 1), observed, color="0.15", label="observed, mean over orders")
    ax.set(xlabel="plots", ylabel="species")
    ax.legend(frameon=False)
    common.finish(args, ax.figure, mcmc)


if __name__ == "__main__":
    common.run(
        main,
        common.parser(
            __doc__, "species.png", 1000, "the species' columns, with a row for each plot"
        ),
    )
