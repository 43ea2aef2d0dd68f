"""The names that the docstrings' examples use, and settings for all tests."""

import functools
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import settings
from numpyro.infer import MCMC, NUTS

import numpyro_levy as nl
from numpyro_levy._arviz import import_arviz

import_arviz()  # The workers start together, so the test modules' plain imports could collide.
plt.switch_backend("Agg")
WITH_LONG_CHAINS = ("infer", "mixtures", "sequences", "graphs", "fields", "features", "fits")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# With a core each, the workers' XLA thread pools do not wait on one another.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker[2:]) % len(cores)]})


@pytest.fixture(scope="session", autouse=True)
def compile_once(tmp_path_factory):
    """Many tests compile the same programs. Unless one is configured, the cache starts empty."""
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("jax")))
    # This one is for the tests' own processes.
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def is_quick_run(config):
    return config.option.markexpr == "not slow and not long"


def pytest_configure(config):
    # This older code generator compiles a third faster. Later releases of XLA refuse the flag.
    if is_quick_run(config) and jax.__version_info__ < (0, 11):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"


@pytest.fixture(scope="module", autouse=True)
def compile_quickly(request):
    """Without long chains, optimising a program takes longer than it saves."""
    long_chains = request.path.parent.name in WITH_LONG_CHAINS
    skip = is_quick_run(request.config) and not long_chains
    jax.config.update("jax_disable_most_optimizations", skip)


@pytest.fixture(scope="module", autouse=True)
def release_memory():
    """Compiled programs add up to more memory maps than a process may hold."""
    yield
    jax.clear_caches()
    plt.close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def double(request):
    """Run in both precisions. The value says whether this is float64."""
    with jax.enable_x64(request.param):
        yield request.param


@functools.cache
def _galaxy_example():
    @nl.moment_match(tolerance=0.01)
    def model(y):
        g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0))
        numpyro.sample("y", nl.InfiniteMixture(g), obs=y)

    y = nl.datasets.galaxies()
    mcmc = MCMC(nl.CRMGibbs(model), num_warmup=100, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    names = ("galaxy_model", "galaxy_data", "galaxy_mcmc", "galaxy_samples")
    return dict(zip(names, (model, y, mcmc, mcmc.get_samples()), strict=True))


@pytest.fixture(autouse=True)
def example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(
            nl=nl, jax=jax, jnp=jnp, numpyro=numpyro, dist=dist, MCMC=MCMC, NUTS=NUTS
        )
        if "galaxy_" in request.node.dtest.docstring:
            doctest_namespace.update(_galaxy_example())
