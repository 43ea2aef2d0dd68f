"""A program is the same in every process, so that JAX's persistent cache finds it again."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_levy as nl

SCRIPT = """
import jax, numpyro_levy as nl
for law in (nl.NormalInverseGamma(0.0, 1.0, 2.0, 3.0), nl.TruncatedGamma(1.0, 2.0, 3.0, 4.0)):
    print(jax.jit(lambda law: law.log_prob(law.mean)).lower(law).as_text())
"""


def test_programs_do_not_depend_on_the_hash_seed():
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT],
            env=os.environ | {"PYTHONHASHSEED": seed},
            cwd=Path(__file__).parents[1],
            text=True,
        )
        for seed in ("1", "2")
    )
    assert "stablehlo" in first and first == second


COUNTING = """
import jax, numpyro, numpyro_levy as nl
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.extend([1] * event.endswith("backend_compile_duration"))
)
@nl.moment_match(tolerance=0.01)
def model(y):
    g = nl.crm("g", nl.GeneralizedGammaProcess(1.0, 0.5), nl.NormalInverseGamma(20, 0.01, 2, 1))
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)
y, kernel = nl.datasets.galaxies(), nl.CRMGibbs(model)
state = kernel.init(jax.random.key(0), 10, None, (y,), {})
print(len(compiled))
print(jax.jit(lambda state: kernel.sample(state, (y,), {})).lower(state).as_text().count("\\n"))
compiled.clear()
nl.fit_mixture(nl.datasets.faithful(), num_chains=1, num_warmup=5, num_samples=10).labels
print(len(compiled))
"""


@pytest.mark.slow
def test_few_programs_are_compiled_and_a_sweep_is_short():
    found = subprocess.check_output([sys.executable, "-c", COUNTING], cwd=Path(__file__).parents[1])
    to_start, lines_of_a_sweep, to_fit = map(int, found.split())
    assert 0 < to_start <= 8 and 0 < to_fit <= 4 and 0 < lines_of_a_sweep < 6000


ON_ALL_CORES = """
import contextlib, os
with contextlib.suppress(AttributeError):
    os.sched_setaffinity(0, range(os.cpu_count()))
import jax, numpy as np, numpyro, numpyro_levy as nl
def step(y, law, base, **options):
    def model(y):
        numpyro.sample("y", law(nl.crm("g", nl.GammaProcess(1.0), base, 20)), obs=y)
    kernel = nl.CRMGibbs(model, **options)
    state = kernel.init(jax.random.key(0), 0, None, (y,), {})
    print(jax.jit(lambda state: kernel.sample(state, (y,), {}))(state).z["g_num_clusters"])
rng, wide = np.random.default_rng(0), nl.NormalInverseWishart(np.zeros(30), 1, 35, np.eye(30))
step(rng.normal(size=(1000, 30)), nl.InfiniteMixture, wide)
step(rng.normal(size=30_000), nl.InfiniteMixture, nl.NormalInverseGamma(0, 1, 2, 1), max_clusters=1900)
field = lambda g: nl.PoissonField(g, 0.1, 0.0, 1.0)
step(rng.uniform(size=2000), field, numpyro.distributions.Uniform(), max_clusters=1900)
"""


@pytest.mark.long
def test_large_native_routines_compile_on_all_cores():
    """The tests' workers have one core each, and with more XLA splits large operations."""
    found = subprocess.check_output(
        [sys.executable, "-c", ON_ALL_CORES], cwd=Path(__file__).parents[1]
    )
    assert len(found.split()) == 3 and all(int(count) > 0 for count in found.split())


@pytest.mark.long
def test_a_second_eager_call_compiles_nothing():
    with numpyro.handlers.seed(rng_seed=0):
        g = nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(np.zeros(2), 1.0), truncation=9)
    triangle, compiled = np.array([[0, 0], [1, 0], [0, 1.0]]), []
    calls = (
        lambda key: nl.PoissonField(g, 0.1, window=triangle, max_events=64).sample(key),
        lambda key: nl.SparseGraph(nl.GammaProcess(2.0)).sample(key),
    )

    def note(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    for call in calls:
        call(jax.random.key(0))
        assert compiled
        compiled.clear()
        call(jax.random.key(1))
        assert not compiled
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("form", [np.asarray, jax.numpy.asarray, pd.DataFrame])
def test_points_in_any_array(form):
    with numpyro.handlers.seed(rng_seed=0):
        g = nl.crm("g", nl.GammaProcess(5.0), dist.Uniform(np.zeros(2), 1.0), truncation=9)
    points, box = np.array([[0.2, 0.4], [0.7, 0.1]]), (np.zeros(2), np.ones(2))
    for law in (nl.PoissonField(g, 0.3, *box), nl.PoissonProcess.on_box(3.0, *box)):
        np.testing.assert_allclose(
            law.log_prob(form(points)), law.log_prob(points.tolist()), rtol=1e-6
        )
