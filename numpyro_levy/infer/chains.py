"""Independent chains on the same data, side by side in threads and over the devices."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_levy import _cache
from numpyro_levy._arrays import in_working_precision
from numpyro_levy._compiled import default_device
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.programs import Compiler, Program, Recipe

# A compiled call cannot be interrupted, so it is sized to take about this long.
CALL_SECONDS = 0.25
NO_START = (
    "No start with a finite log density was found. Look for missing or impossible values in the "
    "data, and for priors that rule them out."
)


class _Chain:
    def __init__(self, program: Program, state: list[Any]) -> None:
        self.program, self.state = program, state
        # The sweeps so far, and how many the next call may make.
        self.iteration, self.affordable = 0, 1
        self.begin()

    def begin(self) -> None:
        self.pieces: list[Any] = []
        # The draws that were stored, and the sweeps and the flags on the way to the next one.
        self.num_draws, self.pending = 0, 0
        self.flags: Draws = {}

    def step(self, num_draws: int, stride: int, num_warmup: int) -> int:
        """One call, which makes some draws or a part of one. It returns its number of sweeps."""
        count = 1
        sweeps = min(self.affordable, stride - self.pending)
        if sweeps == stride:
            count = min(self.affordable // stride, self.program.segment, num_draws - self.num_draws)
        began = time.monotonic()
        self.state, drawn = self.program.advance(
            self.state, *np.array([count, sweeps, num_warmup], np.int32)
        )
        sites, stats = jax.tree.map(lambda x: np.array(np.asarray(x)[:count]), drawn)
        pace = (time.monotonic() - began + 1e-6) / (count * sweeps)
        self.affordable = int(np.clip(CALL_SECONDS / pace, 1, 4 * self.affordable))
        self.iteration += count * sweeps
        stats |= {name: flag | stats[name] for name, flag in self.flags.items()}
        self.pending = (self.pending + sweeps) % stride
        self.flags = {name: x for name, x in stats.items() if x.dtype == bool and self.pending}
        if not self.pending:
            self.pieces.append((sites, stats))
            self.num_draws += count
        return count * sweeps


class Chains:
    """The draws depend on the seed alone, and not on how the work is cut into calls."""

    def __init__(self, recipe: Recipe, data: tuple, seed: int, num_chains: int) -> None:
        data = jax.tree.map(lambda x: jax.device_put(in_working_precision(x)), data)
        compiler = Compiler(recipe, data)
        first = default_device()
        others = [x for x in jax.local_devices(backend=first.platform) if x != first]
        devices = [first] if compiler.is_sharded else [first, *others][:num_chains]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # Two programs that are split among the same devices would wait for each other.
        self.num_threads = (
            1 if compiler.is_sharded else min(num_chains, max(cores or 1, len(devices)))
        )
        self.is_double = jnp.result_type(float) == np.float64
        self.is_interrupted = False
        programs = [self._working(compiler, device) for device in devices]
        self.bytes_per_draw = programs[0].bytes_per_draw
        self.chains: list[_Chain] = [None] * num_chains  # type: ignore[list-item]

        def start(indices: range, _: threading.Event) -> None:
            for index in indices:
                program = programs[index % len(programs)]
                state, is_valid = program.start(np.uint32(seed % 2**32), np.int32(index))
                if not is_valid:
                    raise ValueError(NO_START)
                self.chains[index] = _Chain(program, state)

        self._in_threads(start)

    @staticmethod
    def _working(compiler: Compiler, device: Any) -> Program:
        """A program from the cache is tried on blanks that make no sweep, and compiled again if it fails."""
        program = compiler.program(device)
        if not compiler.is_sharded:
            try:
                blanks = [np.zeros(x.shape, x.dtype) for x in program.state_shapes]
                jax.block_until_ready(program.advance(blanks, *np.zeros(3, np.int32)))
            except jax.errors.JaxRuntimeError:
                _cache.forget(program.name)
                return compiler.program(device)
        return program

    def _in_threads(self, work: Callable[[range, threading.Event], None]) -> None:
        stop = threading.Event()

        def in_thread(first: int) -> None:
            try:
                with jax.enable_x64(self.is_double):  # The setting belongs to a thread.
                    work(range(first, len(self.chains), self.num_threads), stop)
            except BaseException:
                stop.set()
                raise

        with ThreadPoolExecutor(self.num_threads) as pool:
            running = [pool.submit(in_thread, first) for first in range(self.num_threads)]
            try:
                while wait(running, timeout=0.1).not_done:
                    pass
            except KeyboardInterrupt:
                self.is_interrupted = True
            finally:
                stop.set()
        for own in running:
            own.result()

    @property
    def iteration(self) -> int:
        return min(chain.iteration for chain in self.chains)

    def run(
        self,
        num_draws: int,
        stride: int,
        num_warmup: int,
        report: Callable[[int], Any],
        deadline: float = math.inf,
    ) -> tuple[Draws, Draws] | None:
        """Sites and statistics, chains by draws. At the deadline or an interrupt, those that all have."""

        def work(indices: range, stop: threading.Event) -> None:
            while not stop.is_set() and time.monotonic() < deadline:
                # A thread's chains take turns, so that they are level whenever it stops.
                chain = min(
                    (self.chains[i] for i in indices), key=lambda x: (x.num_draws, x.pending)
                )
                if chain.num_draws == num_draws:
                    return
                report(chain.step(num_draws, stride, num_warmup))

        for chain in self.chains:
            chain.begin()
        self._in_threads(work)
        if not (size := min(chain.num_draws for chain in self.chains)):
            return None

        def joined(*pieces: np.ndarray) -> np.ndarray:
            found = np.empty((len(self.chains), size, *pieces[0].shape[1:]), pieces[0].dtype)
            given = iter(pieces)
            for row, chain in zip(found, self.chains, strict=True):
                row[:] = np.concatenate([next(given) for _ in chain.pieces])[:size]
            return found

        return jax.tree.map(joined, *(piece for chain in self.chains for piece in chain.pieces))

    def state_signature(self) -> str:
        return str([(x.shape, str(x.dtype)) for x in self.chains[0].program.state_shapes])

    def state_bytes(self) -> np.ndarray:
        """Chains by bytes."""
        each = (b"".join(np.asarray(x).tobytes() for x in chain.state) for chain in self.chains)
        return np.stack([np.frombuffer(own, np.uint8) for own in each])

    def restore(self, state_bytes: np.ndarray, iterations: list[int]) -> None:
        for chain, own, iteration in zip(self.chains, state_bytes, iterations, strict=True):
            parts = np.split(own, np.cumsum([x.nbytes for x in chain.state])[:-1])
            chain.iteration = iteration
            chain.state = [
                jax.device_put(
                    np.frombuffer(part.tobytes(), like.dtype).reshape(like.shape), like.sharding
                )
                for part, like in zip(parts, chain.state, strict=True)
            ]
