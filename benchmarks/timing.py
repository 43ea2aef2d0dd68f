"""Clocks, and runs of a sampler as a user makes them."""

import contextlib
import io
import resource
import shutil
import subprocess
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import stats

KEY = jax.random.key(0)
# The CPU and wall clocks at the end of each compilation.
COMPILATIONS: list[tuple[float, float]] = []


def _note_compilation(event: str, _seconds: float, **_: Any) -> None:
    if event.endswith("backend_compile_duration"):
        COMPILATIONS.append((time.process_time(), time.perf_counter()))


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


class Row(NamedTuple):
    work: str
    result: str
    compile_seconds: float | None = None


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    value: Any
    wall_seconds: float | None = None


def timed(function: Callable[..., Any], *args: Any, repeats: int = 3) -> Timing:
    """The best of some calls. What the first call takes beyond that is compilation."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.process_time()
        value = jax.block_until_ready(function(*args))
        seconds.append(time.process_time() - start)
    return Timing(min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0.0), value)


class Clock:
    """The CPU and wall time of a `with` block, and the programs that it compiled."""

    def __enter__(self) -> "Clock":
        self.start = time.process_time(), time.perf_counter(), len(COMPILATIONS)
        return self

    def __exit__(self, *_: Any) -> None:
        now = time.process_time(), time.perf_counter(), len(COMPILATIONS)
        self.cpu, self.wall, self.compilations = (
            b - a for a, b in zip(self.start, now, strict=True)
        )

        last = max([self.start[:2], *COMPILATIONS[-1:]])
        self.after_compiling = np.subtract(now[:2], last)

    def __str__(self) -> str:
        return f"{self.cpu:.1f} s CPU, {self.wall:.1f} s wall, {self.compilations} compilations"

    def so_far(self) -> float:
        return time.perf_counter() - self.start[1]

    def in_units(self, seconds: float) -> str:
        return f"{self.wall:.0f} s, or {self.wall / seconds:.1f} units ({self.cpu / seconds:.1f} of CPU)"


def peak_memory() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"


def compared(args: Any, name: str) -> Any:
    """A table that is too large to bundle, or not ours to bundle."""
    if args.data is None:
        raise SystemExit(f"This benchmark needs {name}.csv: give its folder with --data.")
    return pd.read_csv(args.data / f"{name}.csv")


def unit() -> float:
    """The CPU time of a first run of NumPyro's own NUTS on a normal mean and scale."""

    def model(y):
        scale = numpyro.sample("scale", dist.HalfNormal(5.0))
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 5)), scale), obs=y)

    with Clock() as clock:
        mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000)
        with contextlib.redirect_stderr(
            io.StringIO()
        ):  # The progress bar is part of a default run.
            mcmc.run(jax.random.key(0), np.random.default_rng(0).normal(size=100))
    return clock.cpu


def timed_mcmc(
    kernel: Any, *args: Any, warmup: int, draws: int, runs: int = 1, **options: Any
) -> Timing:
    """Plain calls of `MCMC.run`. What a first one takes beyond the others is compilation.

    The time covers the warm-ups and draws of `runs` later calls, from the end of the compilation that
    NumPyro repeats in each. The value is their samples, grouped by chain.
    """
    options = {"progress_bar": False, "chain_method": "vectorized"} | options
    mcmc, clocks, results = MCMC(kernel, num_warmup=warmup, num_samples=draws, **options), [], []
    for key in jax.random.split(KEY, runs + 1):
        with Clock() as clock:
            mcmc.run(key, *args)
            results.append(jax.block_until_ready(mcmc.get_samples(group_by_chain=True)))
        clocks.append(clock)
    cpu, wall = np.sum([clock.after_compiling for clock in clocks[1:]], axis=0)
    samples = jax.tree.map(lambda *x: np.concatenate(x), *results[1:])
    return Timing(cpu, clocks[0].cpu - cpu / runs, samples, wall)


def with_error(values: Any, digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f} ± {stats.sem(values):.{digits}f}"


def run_r(package: str, program: str, seconds: int = 120) -> str | None:
    """What an R program prints, or None if R lacks the package or runs out of time."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", f"suppressMessages(library({package})); {program}"]
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=seconds, check=True
        ).stdout
    except subprocess.SubprocessError:
        return None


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
