"""Hierarchical mixtures, topic models, and a kernel that is not conjugate."""

import jax
import jax.numpy as jnp
import large_data
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, log_likelihood
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score
from timing import KEY, Row, timed_step, with_error

import numpyro_levy as nl
from numpyro_levy.preprocess.rounding import rounding_widths


@nl.moment_match(tolerance=0.01)
def shared(group, y, size, base):
    similarity = numpyro.sample("similarity", dist.LogNormal(np.log(5.0), 1.0))
    g0 = nl.crm("g0", nl.GammaProcess(1.0), base)
    with numpyro.plate("group", size):
        g = nl.crm("g", nl.GammaProcess(similarity), g0)
    numpyro.sample("y", nl.InfiniteMixture(g[group]), obs=y)


@nl.moment_match(tolerance=0.01)
def separate(group, y, size, base):
    with numpyro.plate("group", size):
        g = nl.crm("g", nl.GammaProcess(1.0), base)
    numpyro.sample("y", nl.InfiniteMixture(g[group]), obs=y)


@nl.moment_match(tolerance=0.01)
def pooled(group, y, size, base):
    numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), base)), obs=y)


def held_out(model, data, train, test, constants, sweeps, **options):
    """The mean log predictive density of the test rows, from 100 draws after as long a warm-up."""
    sizes = {"num_warmup": sweeps, "num_samples": sweeps, "thinning": sweeps // 100}
    mcmc = MCMC(nl.CRMGibbs(model, **options), progress_bar=False, **sizes)
    mcmc.run(KEY, *(x[train] for x in data), *constants)
    arguments = (*(x[test] for x in data), *constants)
    logs = log_likelihood(model, mcmc.get_samples(), *arguments)["y"]
    return logsumexp(logs, 0) - np.log(len(logs))


def schools(_):
    exam = nl.datasets.exam()
    school, score = np.unique(exam.school, return_inverse=True)[1], exam.score.to_numpy()
    rng = np.random.default_rng(0)
    # The scores are rounded, and ties would reward spikes.
    score = score + rounding_widths(score) * rng.uniform(-0.5, 0.5, len(score))
    train, test = np.split(rng.permutation(len(exam)), [len(exam) // 2])
    constants = (65, nl.NormalInverseGamma(0.0, 0.3, 2.0, 0.5))
    ours, *others = (
        held_out(model, (school, score), train, test, constants, 500)
        for model in (shared, pooled, separate)
    )
    yield Row(
        "Schools, log density of a held-out half",
        "the hierarchy is ahead of one pooled mixture by {} and of separate ones by {}".format(
            *(with_error(ours - other) for other in others)
        ),
    )


def student(_):
    @nl.moment_match(tolerance=0.01)
    def model(y):
        scale = numpyro.sample("scale", dist.LogNormal())
        g = nl.crm("g", nl.GammaProcess(1.0), dist.Normal(0.0, 20.0))
        numpyro.sample("y", nl.InfiniteMixture(g, lambda a: dist.StudentT(4.0, a, scale)), obs=y)

    rng = np.random.default_rng(0)
    truth = rng.integers(5, size=500)
    sizes = {"num_warmup": 0, "num_samples": 200, "num_chains": 8, "chain_method": "vectorized"}
    mcmc = MCMC(nl.CRMGibbs(model, sweeps=1), progress_bar=False, **sizes)
    mcmc.run(KEY, 10.0 * (truth - 2) + rng.standard_t(4, 500), extra_fields=("labels",))
    chains = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["labels"])
    found = np.array([[adjusted_rand_score(truth, labels) > 0.9 for labels in c] for c in chains])
    first = np.where(found.any(1), found.argmax(1) + 1, np.inf)
    yield Row("Five Student-t clusters: sweeps to a Rand index of 0.9, in 8 chains", str(first))


def hierarchy(_):
    for size in (10**5, 10**6):
        y = jnp.asarray(large_data.data(size))
        group, base = jax.random.randint(KEY, (size,), 0, 1000), large_data.base_for(y)
        grouped, plain = (
            timed_step(
                nl.CRMGibbs(
                    lambda group, y, m=m, base=base: m(group, y, 1000, base), "conditional"
                ),
                group,
                y,
                warmup=20,
                steps=8,
            )
            for m in (shared, pooled)
        )
        yield Row(
            f"Hierarchical sweep, {size:,} rows in 1,000 groups",
            f"{1e6 * grouped.seconds / size:.2f} µs a row, {grouped.seconds / plain.seconds:.1f} × "
            f"the ungrouped sweep; peak {large_data.peak_gigabytes():.1f} GB",
            grouped.compile_seconds,
        )
