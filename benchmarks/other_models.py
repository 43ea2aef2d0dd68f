"""Truncated laws, survival paths, point processes and latent features."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from large_data import peak_gigabytes
from timing import KEY, Row, timed, timed_step

import numpyro_levy as nl


def truncated(_):
    ours, theirs = (
        timed(
            jax.jit(lambda key, law=law: law(0.57, 1.0, low=1.0, high=3.0).sample(key, (20_000,))),
            KEY,
        )
        for law in (nl.TruncatedGamma, dist.TruncatedGamma)
    )
    yield Row(
        "Gamma(0.57) on [1, 3]",
        f"{1e9 * ours.seconds / 20_000:.0f} ns a draw, {theirs.seconds / ours.seconds:.0f} × as "
        "fast as NumPyro's",
        ours.compile_seconds,
    )


def survival(_):
    def paths(size):
        rng = np.random.default_rng(0)
        posterior = nl.BetaProcessSurvival(dist.Exponential(1.0), 5.0).condition(
            rng.weibull(1.5, size), rng.uniform(size=size) < 0.8
        )
        return posterior.sample_survival(KEY, np.linspace(0, 3, 200), (1000,)).block_until_ready()

    def wall(size):
        start = time.perf_counter()
        paths(size)
        return time.perf_counter() - start

    first, again, _, small = wall(100_000), wall(100_000), wall(10_000), wall(10_000)
    yield Row(
        "1,000 survival paths for 100,000 subjects, wall clock",
        f"{again:.1f} s, {again / small:.1f} × that for 10,000; peak {peak_gigabytes():.1f} GB",
        first - again,
    )


def tick_seconds_per_event(paths, end):
    from tick.hawkes import SimuHawkesExpKernels

    simulations = [
        SimuHawkesExpKernels([[0.5]], [[2.0]], [1.0], end_time=end, seed=seed, verbose=False)
        for seed in range(paths)
    ]
    start = time.process_time()
    for simulation in simulations:
        simulation.simulate()
    return (time.process_time() - start) / sum(
        simulation.n_total_jumps for simulation in simulations
    )


def events(_):
    for paths, end in ((1000, 500.0), (1, 50_000.0)):
        process = nl.HawkesProcess(1.0, 0.5, 2.0, end=end, max_events=int(2.8 * end))
        run = timed(
            jax.jit(lambda key, process=process, paths=paths: process.sample(key, (paths,))), KEY
        )
        each = run.seconds / np.isfinite(run.value).sum()
        yield Row(
            f"Hawkes simulation, {paths:,} path(s)",
            f"{1e9 * each:.0f} ns an event, {tick_seconds_per_event(paths, end) / each:.1f} × as "
            "fast as tick",
            run.compile_seconds,
        )
    score = jax.jit(
        jax.grad(
            lambda decay, times: nl.HawkesProcess(1.0, 0.5, decay, end=50_000.0).log_prob(times)
        )
    )
    short, long = (timed(score, 2.0, run.value[0, :size]) for size in (9000, 90_000))
    yield Row(
        "Gradient of the Hawkes `log_prob`",
        f"{1e9 * short.seconds / 9000:.0f} ns an event for 9,000, "
        f"{1e9 * long.seconds / 90_000:.0f} ns for 90,000",
        long.compile_seconds,
    )

    def variance(stratified):
        def mean_count(key):
            drawn = nl.random.thinning(
                key,
                lambda t, _: 2 + jnp.sin(t),
                3.0,
                end=5.0,
                max_events=50,
                shape=(100,),
                stratified=stratified,
            )
            return jnp.isfinite(drawn.times).sum(-1).mean()

        return jax.lax.map(mean_count, jax.random.split(KEY, 1000)).var()

    yield Row(
        "Stratified uniforms: variance of the mean count of 100 Poisson paths",
        f"{variance(True) / variance(False):.2f} × that of plain uniforms",
    )


def numpy_collapsed_sweep(rng, y, z, ridge, noise):
    """Griffiths and Ghahramani's sampler for existing features, with one inverse for each row."""
    gram, cross = z.T @ z + ridge * np.eye(z.shape[1]), z.T @ y
    for row, values in zip(z, y, strict=True):
        gram, cross = gram - np.outer(row, row), cross - np.outer(row, values)
        inverse = np.linalg.inv(gram)
        weights, others = inverse @ cross, np.diag(gram) - ridge
        for k in np.flatnonzero(others > 0.5):
            scores = []
            for entry, count in enumerate((len(z) - others[k], others[k])):
                row[k] = entry
                variance = noise**2 * (1 + row @ inverse @ row)
                scores.append(
                    np.log(count)
                    - len(values) / 2 * np.log(variance)
                    - np.sum((values - row @ weights) ** 2) / (2 * variance)
                )
            row[k] = rng.logistic() < scores[1] - scores[0]
        gram, cross = gram + np.outer(row, row), cross + np.outer(row, values)


def features(_):
    from features import model, noisy_images

    small, large = (
        timed_step(nl.CRMGibbs(model), jnp.asarray(noisy_images(0, size)), warmup=200, steps=100)
        for size in (1000, 10_000)
    )
    z = np.asarray(small.value.z["z"], float)
    plain = timed(
        numpy_collapsed_sweep,
        np.random.default_rng(0),
        noisy_images(0, 1000),
        z[:, z.any(0)],
        1.0,
        0.5,
    )
    result = (
        f"{1e3 * small.seconds:.1f} ms for 1,000 rows, {plain.seconds / small.seconds:.0f} × as "
        f"fast as collapsed NumPy; {1e3 * large.seconds:.0f} ms for 10,000"
    )
    yield Row("Latent feature sweep, 36 pixels", result, small.compile_seconds)
