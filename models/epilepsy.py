"""Seizure counts: a Poisson regression in which the patients' effects have an unknown distribution."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def model(patient, num_patients, x, seizures=None):
    slopes = numpyro.sample("slopes", dist.Normal().expand([x.shape[1]]).to_event(1))
    g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(1.5, 0.1, 2.0, 0.2))
    with numpyro.plate("patient", num_patients):
        effect = numpyro.sample("effect", nl.InfiniteMixture(g))
    numpyro.sample("seizures", dist.Poisson(jnp.exp(effect[patient] + x @ slopes)), obs=seizures)


def main(script):
    trial = (
        nl.datasets.epil().eval("treated = 1 * (trt == 'progabide')").eval("log_base = log(base)")
    )
    table = script.table(trial[["subject", "y", "treated", "log_base"]])
    (patient, names), x = pd.factorize(table.iloc[:, 0]), script.numbers(table.iloc[:, 2:])
    data = (patient, len(names), x - x.mean(0), script.numbers(table.iloc[:, 1]))
    fit = nl.fit_model(model, *data, **script.settings(num_chains=2, num_samples=1000))
    print(f"The slopes are for {', '.join(table.columns[2:])}.\n{fit.summary().round(3)}")

    samples = {site: draws[::4] for site, draws in fit.samples.items()}
    effects = samples["effect"].mean(0)
    grid = np.linspace(effects.min() - 1, effects.max() + 1, 200)
    ax = nl.plot.density(grid, nl.posterior_density(model, samples, grid, *data), effects)
    ax.set_xlabel("a patient's log rate (the histogram shows their posterior means)")
    script.save(fit, ax)


if __name__ == "__main__":
    nl.Script(__doc__, "epilepsy.png", "the subject, the count, and then the covariates").run(main)
