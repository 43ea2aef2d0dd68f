"""Comparisons whose tolerance is the Monte Carlo error, and the models that many tests share."""

import re

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy import stats

import numpyro_levy as nl

KEY = jax.random.key(0)
Z_LIMIT = 4.5
P_LIMIT = 1e-3
LEAST_EFFECTIVE = 30


def z_scores(draws, expected, chain=False, reference_error=0.0):
    draws = np.asarray(draws, float)
    size = np.minimum(effective_sample_size(draws[None]), len(draws)) if chain else len(draws)
    return (draws.mean(0) - expected) / np.sqrt(draws.var(0) / size + reference_error**2)


def assert_mean(draws, expected, chain=False, reference_error=0.0):
    """A chain that hardly moves would pass with any mean, so it needs enough effective draws."""
    if chain:
        sizes = effective_sample_size(np.asarray(draws, float)[None])
        assert not np.any(np.abs(sizes) < LEAST_EFFECTIVE), (
            f"only {np.round(sizes)} effective draws"
        )
    scores = z_scores(draws, expected, chain, reference_error)
    assert np.all(np.abs(scores) < Z_LIMIT), (scores, np.mean(draws, 0), expected)


def assert_variance(draws, expected):
    draws = np.asarray(draws, float)
    assert_mean((draws - draws.mean(0)) ** 2, expected)


def assert_law(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > P_LIMIT


def run(kernel, *args, warmup=500, draws=2000, extra_fields=(), **options):
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False, **options)
    mcmc.run(KEY, *args, extra_fields=extra_fields)
    return mcmc


def galaxy_model(levy, tolerance=0.01, **options):
    @nl.moment_match(tolerance=tolerance)
    def model(y):
        g = nl.crm("g", levy, nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0), **options)
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y)

    return model


def geweke(kernel, y, regenerate, record, steps):
    """Alternate a kernel step with fresh data. The chain's law must then be the prior."""

    def step(carry, key):
        state, y = carry
        state = kernel.sample(state, (y,), {})
        return (state, regenerate(key, state).astype(y.dtype)), record(state)

    start = (kernel.init(KEY, 200, None, (y,), {}), jax.numpy.asarray(y))
    keys = jax.random.split(jax.random.key(1), steps + 200)
    return np.asarray(jax.jit(lambda start: jax.lax.scan(step, start, keys)[1])(start))[200:]


def assert_agree(first, second):
    """Two chains have the same means."""
    second = np.asarray(second, float)
    sizes = effective_sample_size(second[None])
    assert not np.any(np.abs(sizes) < LEAST_EFFECTIVE), f"only {np.round(sizes)} effective draws"
    error = second.std(0) / np.sqrt(sizes)
    assert_mean(first, second.mean(0), chain=True, reference_error=error)


def assert_lowers(function, *args):
    """The function lowers for CUDA and TPU with no host callback and no float64."""
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert "callback" not in re.sub(r"(?m)^#loc.*", "", text) and not re.search(r"[<x]f64>", text)
