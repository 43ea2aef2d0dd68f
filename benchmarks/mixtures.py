"""The Galaxy mixture: Gibbs against C, NUTS against sticks by hand, and the time to a first draw."""

import os
import runpy
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS
from timing import Row, ess, pooled, timed_mcmc

import numpyro_levy as nl

BASE = (20.0, 0.01, 2.0, 1.0)
GRID = np.array([9.7, 16.1, 19.8, 21.3, 23.0, 26.5, 33.0])
Y = nl.datasets.galaxies()


def galaxy_model(discount):
    @nl.moment_match(tolerance=0.01)
    def model(y):
        g = nl.crm("g", nl.GeneralizedGammaProcess(1.0, discount), nl.NormalInverseGamma(*BASE))
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y)

    return model


def gibbs(args):
    sample = runpy.run_path(str(args.yardstick))["sample"]

    def yardstick(seed):
        counts, _, seconds = sample(Y, 1.0, 0.5, 1.0, BASE, 100_000, seed=seed)
        return ess(counts[None, 1000:]) / seconds

    for name, is_double, draws, options in [
        ("float32", False, 20_000, {}),
        ("float64", True, 20_000, {}),
        ("float32, progress bar", False, 5000, {"progress_bar": True}),
        ("float64, 32 vectorised chains", True, 1000, {"num_chains": 32}),
    ]:
        # A shared machine's speed drifts, so C runs just before and just after.
        kernel, before = nl.CRMGibbs(galaxy_model(0.5)), yardstick(1)
        with jax.enable_x64(is_double):
            run = timed_mcmc(kernel, Y, warmup=50, draws=draws, **options)
        rate = (before + yardstick(2)) / 2
        size = ess(run.value["g_num_clusters"])
        times = np.array([run.seconds, run.wall_seconds, run.seconds + run.compile_seconds])
        yield Row(
            f"Galaxy, {draws:,} draws, {name}: effective draws a second over the C sampler's",
            "{:.2f} by CPU, {:.2f} by wall, {:.2f} for the first run".format(*size / times / rate),
            run.compile_seconds,
        )


def sticks_by_hand(y, size=20):
    sticks = numpyro.sample("sticks", dist.Beta(1.0, 1.0).expand([size - 1]))
    variance = numpyro.sample("variance", dist.InverseGamma(*BASE[2:]).expand([size]))
    mean = numpyro.sample("mean", dist.Normal(BASE[0], jnp.sqrt(variance / BASE[1])))
    weights = jnp.append(sticks, 1) * jnp.append(1, jnp.cumprod(1 - sticks))
    law = dist.MixtureSameFamily(
        dist.Categorical(logits=jnp.log(weights)), dist.Normal(mean, jnp.sqrt(variance))
    )
    numpyro.deterministic("density", jnp.exp(law.log_prob(GRID)))
    numpyro.sample("y", law, obs=y)


def nuts(_):
    """Sticks by hand mix well in some runs and hardly at all in others, so one run says little."""
    model, runs, draws = galaxy_model(0.0), 8, 2000
    ours, theirs = (
        timed_mcmc(NUTS(m), Y, warmup=500, draws=draws, runs=runs) for m in (model, sticks_by_hand)
    )
    densities = nl.posterior_density(model, pooled(ours.value), GRID, Y), theirs.value["density"]
    first, second = (
        np.array([ess(run).min() for run in density.reshape(runs, 1, draws, -1)])
        for density in densities
    )
    per_draw = first.mean() / second.mean()

    def spread(sizes):
        return f"{sizes.mean():,.0f} ({sizes.min():,.0f} to {sizes.max():,.0f})"

    yield Row(
        f"Galaxy under NUTS, effective draws in {draws:,} of the worst of 7 density values, "
        f"mean of {runs} runs",
        f"{spread(first)} against {spread(second)} for sticks by hand: {per_draw:.1f} × per draw, "
        f"{per_draw * theirs.seconds / ours.seconds:.1f} × per second",
        ours.compile_seconds,
    )


FIRST_DRAW = f"""
import jax, numpyro, numpyro_levy as nl
@nl.moment_match(tolerance=0.01)
def model(y):
    g = nl.crm("g", nl.GeneralizedGammaProcess(1.0, 0.5), nl.NormalInverseGamma{BASE})
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)
mcmc = numpyro.infer.MCMC(nl.CRMGibbs(model), num_warmup=0, num_samples=1, progress_bar=False)
mcmc.run(jax.random.key(0), nl.datasets.galaxies())
jax.block_until_ready(mcmc.get_samples())
"""


def startup(_):
    def start(**settings):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", FIRST_DRAW], check=True, env=os.environ | settings)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as cache:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        cold, _, warm = (
            min(start() for _ in range(3)),
            start(**settings),
            min(start(**settings) for _ in range(3)),
        )
    yield Row(
        "Import to first Gibbs draw, wall clock",
        f"{cold:.1f} s, and {warm:.1f} s with the compilation cache",
    )
