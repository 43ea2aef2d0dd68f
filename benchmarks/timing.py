"""CPU time on one core, with compilation kept apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

KEY = jax.random.key(0)


class Row(NamedTuple):
    work: str
    result: str
    compile_seconds: float | None = None


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    value: Any


def timed(function: Callable[..., Any], *args: Any, repeats: int = 3) -> Timing:
    """The best of some calls. What the first call takes beyond that is compilation."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.process_time()
        value = jax.block_until_ready(function(*args))
        seconds.append(time.process_time() - start)
    return Timing(min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0.0), value)


def timed_mcmc(
    kernel: Any, *args: Any, warmup: int, draws: int, runs: int = 1, **options: Any
) -> Timing:
    """Independent runs, one after another. The time covers all their warm-ups and draws.

    The value is the samples of all runs, grouped by chain.
    """

    @jax.jit  # or NumPyro would compile its loop again at each run
    def run(key: Any) -> Any:
        mcmc = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            progress_bar=False,
            chain_method="vectorized",
            **options,
        )
        mcmc.run(key, *args)
        return mcmc.get_samples(group_by_chain=True)

    keys, start = list(jax.random.split(KEY, runs)), time.process_time()
    program = run.lower(keys[0]).compile()
    compiled = time.process_time()
    results = [jax.block_until_ready(program(key)) for key in keys]
    seconds = time.process_time() - compiled
    return Timing(seconds, compiled - start, jax.tree.map(lambda *x: np.concatenate(x), *results))


def pooled(samples: Any) -> Any:
    return {name: value.reshape(-1, *value.shape[2:]) for name, value in samples.items()}


def timed_step(kernel: Any, *args: Any, warmup: int, steps: int) -> Timing:
    """The mean time of a kernel's step, after a warm-up."""
    step, state = (
        jax.jit(lambda state, *args: kernel.sample(state, args, {})),
        kernel.init(KEY, 10**6, None, args, {}),
    )
    start = time.process_time()
    state = jax.block_until_ready(step(state, *args))
    first = time.process_time() - start
    for _ in range(warmup):
        state = jax.block_until_ready(step(state, *args))
    start = time.process_time()
    for _ in range(steps):
        state = jax.block_until_ready(step(state, *args))
    seconds = (time.process_time() - start) / steps
    return Timing(seconds, first - seconds, state)


def ess(draws: Any) -> np.ndarray:
    """For draws shaped (chains, draws, ...)."""
    return effective_sample_size(np.asarray(draws, float))
