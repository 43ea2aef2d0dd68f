"""A draw of each family on the default device, beside the same on the CPU."""

from unittest import mock

import dose
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import regimes
from groups import pooled, shared
from numpyro.infer.util import log_density
from timing import KEY, Clock, Row

import numpyro_levy as nl
from numpyro_levy.infer import policy

# Devices add up 100,000 terms of float32 in different orders.
TOLERANCE = 1e-3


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


def on_device(model, data, device):
    """The milliseconds of a draw, and the last draw."""
    is_accelerator = device.platform != "cpu"
    with (
        jax.default_device(device),
        mock.patch.object(policy, "on_accelerator", lambda: is_accelerator),
    ):
        kernel, data = nl.CRMGibbs(model), jax.device_put(data, device)
        step = jax.jit(lambda state, data: kernel.sample(state, (data,), {}))
        # Two steps come before the clock, since the second may compile again.
        state = step(kernel.init(KEY, 0, None, (data,), {}), data)
        state = jax.block_until_ready(step(state, data))
        with Clock() as clock:
            for _ in range(16):
                state = jax.block_until_ready(step(state, data))
    return 1000 * clock.wall / 16, jax.device_get(state.z)


def log_density_on(device, model, data, draw):
    with jax.default_device(device):
        score = jax.jit(lambda data, draw: log_density(model, (data,), {}, draw)[0])
        return float(score(*jax.device_put((data, draw), device)))


def devices(_):
    """A draw made on the default device must be possible, and have the same density on the CPU."""
    for name, (model, data) in families().items():
        places = list(dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]))
        times, draws = zip(*(on_device(model, data, device) for device in places), strict=True)
        scores = [log_density_on(device, model, data, draws[0]) for device in places]
        if not np.isfinite(scores).all() or not np.isclose(scores[0], scores[-1], TOLERANCE):
            raise SystemExit(f"For {name} the log densities are {scores} on {places}.")
        each = [
            f"{x:.1f} ms on {device.device_kind}" for x, device in zip(times, places, strict=True)
        ]
        verdict = "the densities agree" if len(places) > 1 else "no device to compare with"
        yield Row(f"A draw of {name}, by the wall clock", "; ".join([*each, verdict]))
