"""Draws and posteriors on the default device, beside the same on the CPU."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import dose
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import regimes
import textbook
from groups import pooled, shared
from numpyro.infer.util import log_density
from timing import KEY, Clock, Row

import numpyro_levy as nl

# Devices add up 100,000 terms of float32 in different orders.
TOLERANCE = 1e-3
# Posterior means may differ by this many Monte Carlo errors, which need so many effective draws.
MAX_ERRORS, LEAST_EFFECTIVE = 4.5, 30
POSTERIORS = ("galaxy", "epilepsy", "nested", "count_features")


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
    wide_model, (wide_rows,) = textbook.many_clusters(1_000_000)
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
        "a million rows of 64 columns": (wide_model, wide_rows),
    }


def timed_draws(model, data):
    """The milliseconds of a draw, and the last draw."""
    kernel, data = nl.CRMGibbs(model), jax.device_put(data)
    step = jax.jit(lambda state, data: kernel.sample(state, (data,), {}))
    # Two steps come before the clock, since the second may compile again.
    state = step(kernel.init(KEY, 0, None, (data,), {}), data)
    state = jax.block_until_ready(step(state, data))
    with Clock() as clock:
        for _ in range(8):
            state = jax.block_until_ready(step(state, data))
    return 1000 * clock.wall / 8, jax.device_get(state.z)


def posterior(name):
    """The seconds of a short fit, and its summary."""
    model, data = getattr(textbook, name)()
    with Clock() as clock, warnings.catch_warnings(action="ignore"):
        fit = nl.fit_model(model, *data, num_warmup=150, num_samples=300, budget=1, time_limit=60)
    return clock.wall, fit.summary()


def cpu_milliseconds(name):
    return timed_draws(*families()[name])[0]


def log_density_on(device, model, data, draw):
    with jax.default_device(device):
        score = jax.jit(lambda data, draw: log_density(model, (data,), {}, draw)[0])
        return float(score(*jax.device_put((data, draw), device)))


def compared_posteriors(name, on_cpu):
    (seconds, own), (cpu_seconds, other) = posterior(name), on_cpu.result()
    errors = np.sqrt(own.sd**2 / own.ess + other.sd**2 / other.ess)
    is_known = (np.minimum(own.ess, other.ess) >= LEAST_EFFECTIVE) & (errors > 0)
    gaps = (abs(own["mean"] - other["mean"]) / errors)[is_known]
    if (gaps > MAX_ERRORS).any():
        raise SystemExit(f"The posteriors of {name} differ:\n{own}\n{other}")
    verdict = f"{len(gaps)} of {len(own)} means agree within {gaps.max():.1f} errors"
    return Row(
        f"A short fit of {name}, by the wall clock",
        f"{seconds:.0f} s on {jax.devices()[0].device_kind}; {cpu_seconds:.0f} s on cpu; "
        + (verdict if len(gaps) else "too few effective draws to compare"),
    )


def compared_draws(name, model, data, on_cpu):
    """A draw made on the default device must be possible, and have the same density on the CPU."""
    places = jax.devices()[0], jax.devices("cpu")[0]
    milliseconds, draw = timed_draws(model, data)
    scores = [log_density_on(device, model, data, draw) for device in places]
    if not np.isfinite(scores).all() or not np.isclose(*scores, TOLERANCE):
        raise SystemExit(f"For {name} the log densities are {scores} on {places}.")
    times = f"{milliseconds:.1f} ms on {places[0].device_kind}; {on_cpu.result():.1f} ms on cpu"
    return Row(f"A draw of {name}, by the wall clock", f"{times}; the densities agree")


def devices(_):
    """The CPU's side runs in a process of its own, which makes the choices that a CPU's user gets."""
    if jax.default_backend() == "cpu":
        yield Row("Devices", "there is no accelerator to compare with the CPU")
        return
    models = families()
    os.environ["JAX_PLATFORMS"] = "cpu"  # This process has chosen its devices already.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as cpu:
        fits = {name: cpu.submit(posterior, name) for name in POSTERIORS}
        draws = {name: cpu.submit(cpu_milliseconds, name) for name in models}
        for name in POSTERIORS:
            yield compared_posteriors(name, fits[name])
        for name, (model, data) in models.items():
            yield compared_draws(name, model, data, draws[name])
