"""How many new tree species would more plots on Barro Colorado Island show?"""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import betaln

import numpyro_levy as nl


def model(present):
    mass = numpyro.sample("mass", dist.LogNormal(np.log(1 + present.sum(1).mean()), 2.0))
    # A negative discount, which is as likely as a positive one, means a finite pool of species.
    discount = 1 - numpyro.sample("evenness", dist.LogNormal(0.0, 0.7))
    concentration = numpyro.sample("rarity", dist.LogNormal(0.0, 2.0)) - discount
    levy = nl.StableBetaProcess(
        mass,
        numpyro.deterministic("discount", discount),
        numpyro.deterministic("concentration", concentration),
    )
    numpyro.sample("present", nl.IndianBuffet(levy, *present.shape), obs=present)


def main(script):
    counts = script.numbers(script.table(nl.datasets.bci()).select_dtypes("number"))
    present = counts[:, counts.any(0)] > 0
    fit = nl.fit_model(model, present, **script.settings(num_chains=2, num_samples=500))
    print(fit.summary().round(3))

    # Site n + 1 brings a Poisson number of new species (Teh and Görür 2009).
    mass, discount, concentration = (
        fit.samples[name][:, None] for name in ("mass", "discount", "concentration")
    )
    sites = len(present) + np.arange(2 * len(present))
    log_shares = betaln(concentration + discount + sites, 1 - discount)
    new = mass * np.exp(log_shares - betaln(concentration + discount, 1 - discount))
    ax = nl.plot.band(sites + 1, present.shape[1] + new.cumsum(1))
    ax.set(xlabel="sites", ylabel="expected species")
    script.save(fit, ax)


if __name__ == "__main__":
    nl.Script(__doc__, "species.png", "one count for each species").run(main)
