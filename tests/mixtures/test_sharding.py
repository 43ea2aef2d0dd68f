"""These run in processes of their own, since the number of devices is fixed when JAX starts."""

import math
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy import stats

import numpyro_levy as nl
from tests.helpers import KEY, assert_agree, run

SIZE = 200_000
COLLECTIVE = (
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


def largest_collective(compiled):
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, compiled.as_text())))
    return max(math.prod(int(size) for size in shape.split(",") if size) for shape in shapes)


def check_four_devices():
    from sharded import half_of_the_data, model

    sharding = NamedSharding(Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows"))
    y, kernel = (
        jax.device_put(half_of_the_data(0, 2 * SIZE), sharding),
        nl.CRMGibbs(model, "conditional"),
    )
    step, state = (
        jax.jit(lambda state, y: kernel.sample(state, (y,), {})),
        kernel.init(KEY, 0, None, (y,), {}),
    )
    compiled = step.lower(state, y).compile()
    # Slots by summation lanes, whatever the size.
    assert largest_collective(compiled) <= len(state.z["g_atoms"]) * 64 < SIZE // 16
    assert largest_collective(jax.jit(jax.numpy.sort).lower(y).compile()) >= SIZE // 4
    state = compiled(state, y)
    assert (
        state.labels.sharding.is_equivalent_to(sharding, 1)
        and len(state.labels.addressable_shards) == 4
    )
    for devices, method in ((sharding, "conditional"), (jax.devices()[0], "collapsed")):
        automatic, part = nl.CRMGibbs(model), jax.device_put(y[:8000], devices)
        jax.eval_shape(lambda k=automatic, part=part: k.init(KEY, 0, None, (part,), {}))
        assert automatic.method == method
    explicit = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Explicit,))
    with pytest.raises(ValueError, match="AxisType.Auto"):
        run(kernel, jax.device_put(y, NamedSharding(explicit, PartitionSpec("rows"))))


def check_few_rows():
    """They take the collapsed method, whose loops are native on one device."""
    from sharded import half_of_the_data, model

    sharding = NamedSharding(Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows"))
    y, grid = half_of_the_data(0, 40), np.array([-3.0, 0.0, 2.0])
    fits = (
        run(nl.CRMGibbs(model), data, warmup=50, draws=300, jit_model_args=True).get_samples()
        for data in (jax.device_put(y, sharding), y)
    )
    assert_agree(*(nl.posterior_density(model, jax.device_get(fit), grid, y) for fit in fits))


@pytest.mark.long
@pytest.mark.parametrize("check", ["check_four_devices", "check_few_rows"])
def test_sharded_observations(pytestconfig, check):
    script = (
        "import sys, numpyro; numpyro.set_host_device_count(4); sys.path.append('models');"
        f"from tests.mixtures.test_sharding import {check}; {check}()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=pytestconfig.rootpath)


@pytest.mark.long
def test_two_processes_agree_with_one(pytestconfig):
    command = [sys.executable, "models/sharded.py", "--size=20000"]
    output = subprocess.run(
        command, check=True, cwd=pytestconfig.rootpath, stdout=subprocess.PIPE, text=True
    ).stdout
    shared, alone = (
        np.array(row.split(), float) for row in re.findall(r"process(?:es)?: +\[(.*)\]", output)
    )
    exact = stats.norm.pdf([[-3], [0], [2]], [-3, 2]) @ [0.3, 0.7]
    # A density value from 20,000 points has a standard error of under 3%.
    np.testing.assert_allclose([shared, alone], [exact, exact], rtol=0.1)
    np.testing.assert_allclose(shared, alone, rtol=0.03)


@pytest.mark.slow
def test_the_two_methods_agree_in_float32_where_the_choice_changes():
    from sharded import half_of_the_data, model

    y = np.concatenate([half_of_the_data(half, 30_000) for half in (0, 1)])
    grid = np.array([-3.0, 0.0, 2.0])
    collapsed, conditional = (
        nl.posterior_density(model, run(nl.CRMGibbs(model, method), y).get_samples(), grid, y)
        for method in ("collapsed", "conditional")
    )
    assert_agree(collapsed, conditional)


@pytest.mark.slow
def test_float32_at_a_million_observations():
    from sharded import model

    y = np.float32(50 + np.random.default_rng(0).normal(size=10**6))
    samples = run(nl.CRMGibbs(model), y, warmup=20, draws=20).get_samples()
    # The same method, since each has its own number of slots.
    few = run(nl.CRMGibbs(model, "conditional"), y[:40_000], warmup=20, draws=20).get_samples()
    assert jax.tree.map(np.shape, samples) == jax.tree.map(np.shape, few)
    grid = np.array([48.0, 50.0, 51.0])
    np.testing.assert_allclose(
        nl.posterior_density(model, samples, grid, y).mean(0), stats.norm.pdf(grid, 50), rtol=0.01
    )
