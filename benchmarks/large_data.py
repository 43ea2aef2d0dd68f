"""Mixtures of up to a million observations."""

import resource
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from scipy import stats
from timing import KEY, Clock, Row, ess, pooled, timed, timed_mcmc, timed_step

import numpyro_levy as nl

WEIGHTS, MEANS = np.array([0.1, 0.3, 0.2, 0.25, 0.15]), np.array([-8.0, -3.0, 0.0, 4.0, 9.0])
# The conditional sampler scores this many atoms on large data.
COMPONENTS = 32


def data(size, dimension=1):
    rng = np.random.default_rng(0)
    labels = rng.choice(5, size, p=WEIGHTS)
    if dimension == 1:
        return MEANS[labels] + rng.normal(size=size)
    return 4 * rng.normal(size=(5, dimension))[labels] + rng.normal(size=(size, dimension))


def base_for(y):
    return (
        nl.NormalInverseGamma(0.0, 0.05, 2.0, 1.0)
        if y.ndim == 1
        else nl.NormalInverseWishart(np.zeros(10), 0.05, 13.0, 2 * np.eye(10))
    )


@nl.moment_match(tolerance=0.01)
def model(y):
    numpyro.sample("y", nl.InfiniteMixture(nl.crm("g", nl.GammaProcess(1.0), base_for(y))), obs=y)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scale(_):
    for size, dimension in ((10**4, 1), (10**5, 1), (10**6, 1), (10**5, 10)):
        y = jnp.asarray(data(size, dimension))
        base, sweep = (
            base_for(y),
            timed_step(
                nl.CRMGibbs(model, "conditional"), y, warmup=40, steps=max(8, 4 * 10**6 // y.size)
            ),
        )
        bare = jax.jit(
            lambda atoms, y, base=base: jax.nn.logsumexp(
                jax.vmap(lambda atom: base.kernel(atom).log_prob(y))(atoms), axis=0
            )
        )
        ratio = sweep.seconds / timed(bare, base.sample(KEY, (COMPONENTS,)), y).seconds
        result = (
            f"{1e6 * sweep.seconds / size:.2f} µs an observation, {ratio:.1f} × the bare kernel; "
            f"peak {peak_gigabytes():.1f} GB"
        )
        yield Row(
            f"Conditional sweep, {size:,} observations in {dimension} dimension(s)",
            result,
            sweep.compile_seconds,
        )


def crossover(_):
    def speed(method, size, runs=4):
        found = timed_mcmc(nl.CRMGibbs(model, method), data(size), warmup=200, draws=800, runs=runs)
        density = nl.posterior_density(model, pooled(found.value), MEANS, MEANS)
        return np.median(ess(density.reshape(runs, -1, len(MEANS)))) / found.seconds

    for size in (500, 8000, 30_000):
        speeds = speed("collapsed", size), speed("conditional", size)
        yield Row(
            f"Effective draws of the density a second, {size:,} observations",
            "collapsed {:,.0f}, conditional {:,.0f}".format(*speeds),
        )


def million(_):
    start, grid = time.perf_counter(), np.linspace(-10, 11, 43)
    density = nl.fit_mixture(data(10**6)).density(grid).mean(0)
    error = np.abs(density / (stats.norm.pdf(grid[:, None], MEANS) @ WEIGHTS) - 1).max()
    result = (
        f"{time.perf_counter() - start:.0f} s with compilation; worst density error {error:.1%}; "
        f"peak {peak_gigabytes():.1f} GB"
    )
    yield Row("`fit_mixture` on a million observations, wall clock", result)


def five(_):
    with Clock() as clock, warnings.catch_warnings(record=True) as caught:
        fit = nl.fit_mixture(data(10**5))
        shares = np.bincount(fit.labels) / 10**5
    doubts = sum("not converged" in str(warning.message) for warning in caught)
    result = f"shares {shares.round(3).tolist()}; {doubts} doubts; {clock}"
    yield Row("`fit_mixture` on 100,000 draws from five normals", result)
