"""A draw of each family on the default device, beside the same on the CPU."""

from unittest import mock

import dose
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import regimes
from groups import pooled, shared
from timing import KEY, Clock, Row

import numpyro_levy as nl
from numpyro_levy.infer import policy


def field(points):
    g = nl.crm("g", nl.GammaProcess(20.0, 20 / len(points)), dist.Uniform(), truncation=200)
    numpyro.sample("points", nl.PoissonField(g, 0.03, 0.0, 1.0), obs=points)


def features(y):
    z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(1.0, 1.0), len(y), 16))
    weights = numpyro.sample("weights", dist.Normal().expand([16, y.shape[1]]).to_event(2))
    numpyro.sample("y", dist.Normal(z @ weights, 1.0).to_event(2), obs=y)


def families():
    random, base = np.random.default_rng(0), nl.NormalInverseGamma(0.0, 0.1, 2.0, 1.0)
    y, x = random.normal(size=100_000) + 4 * random.integers(3, size=100_000), random.random(5000)
    group, edges = (
        random.integers(100, size=len(y)),
        np.unique(random.integers(10_000, size=(100_000, 2)), axis=0),
    )
    graph = nl.SparseGraph(nl.GeneralizedGammaProcess(300.0, 0.1), directed=True)
    return {
        "a mixture of 100,000 rows": (lambda y: pooled(None, y, 0, base), y),
        "the same in 100 groups": (lambda y: shared(group, y, 100, base), y),
        "covariate weights on 5,000 rows": (lambda y: dose.model(x, y), y[:5000] / 4),
        "a sequence of 10,000 steps": (regimes.model, y[:10_000]),
        "a graph of 100,000 edges": (
            lambda _: graph.observe("e", edges[np.ptp(edges, 1) > 0]),
            np.zeros(()),
        ),
        "a field of 5,000 points": (field, x),
        "features of 1,000 rows": (features, random.normal(size=(1000, 20))),
    }


def milliseconds(model, data, device):
    is_accelerator = device.platform != "cpu"
    with (
        jax.default_device(device),
        mock.patch.object(policy, "on_accelerator", lambda: is_accelerator),
    ):
        kernel, data = nl.CRMGibbs(model), jax.device_put(data, device)
        step = jax.jit(lambda state, data: kernel.sample(state, (data,), {}))
        state = jax.block_until_ready(step(kernel.init(KEY, 0, None, (data,), {}), data))
        with Clock() as clock:
            for _ in range(16):
                state = jax.block_until_ready(step(state, data))
    return 1000 * clock.wall / 16


def devices(_):
    for name, (model, data) in families().items():
        places = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
        times = (
            f"{milliseconds(model, data, device):.1f} ms on {device.device_kind}"
            for device in places
        )
        yield Row(f"A draw of {name}, by the wall clock", "; ".join(times))
