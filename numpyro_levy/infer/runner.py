"""The runner of every one-call fit: it runs chains side by side, and runs on until they agree."""

import contextlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_levy._arrays import in_working_precision
from numpyro_levy._checks import TruncationWarning, count
from numpyro_levy.infer.diagnostics import Draws, disagreement
from numpyro_levy.infer.programs import Recipe, program_for

# Rows are padded to one of this many sizes in each doubling, so that similar data share a program.
SIZES_PER_DOUBLING = 4
# A size that was compiled before serves too, if it wastes no more than this share of its rows.
MAX_PADDING = 0.4


class Effort(NamedTuple):
    """How long a fit runs."""

    num_chains: int
    num_warmup: int
    num_samples: int
    # Chains that disagree run on, up to this many times their first length.
    budget: int = 4
    # The sweeps between two stored draws.
    stride: int = 1
    # The room for clusters that it tries in turn.
    rooms: Sequence[int | None] = (None,)

    def overruled(self, max_clusters: int | None = None, **given: int | None) -> "Effort":
        """With the user's own values, where those are not None."""
        checked: dict[str, Any] = {
            name: count(name, value, int(name != "num_warmup"))
            for name, value in given.items()
            if value is not None
        }
        if max_clusters is not None:
            checked["rooms"] = (count("max_clusters", max_clusters),)
        return self._replace(**checked)


class Run(NamedTuple):
    # Each site's draws and each draw's overflow flag, shaped (chains, draws, …).
    draws: Draws
    overflow: np.ndarray
    # In words, how the chains still disagree, if they do.
    doubt: str | None = None


_PADDED_SIZES: dict[Recipe, set[int]] = {}


def padded_rows(size: int, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """Indices that repeat the rows up to a standard size, and which of them are the real ones."""
    step = max(2 ** size.bit_length() // (2 * SIZES_PER_DOUBLING), 16)
    used = _PADDED_SIZES.setdefault(recipe, set())
    near = [rows for rows in tuple(used) if size <= rows <= size / (1 - MAX_PADDING)]
    places = np.arange(min(near, default=-(-size // step) * step))
    used.add(len(places))
    return places % size, places < size


class Chains:
    """Independent chains on the same data, each in a thread of its own."""

    def __init__(self, recipe: Recipe, data: tuple, seed: int, num_chains: int) -> None:
        self.data = jax.device_put(jax.tree.map(in_working_precision, data))
        self.program, self.segment = program_for(recipe, self.data), recipe.segment
        self.is_double = jnp.result_type(float) == np.float64
        self.num_chains, self.stop = num_chains, threading.Event()
        self.states = self._each(
            lambda index: jax.block_until_ready(
                self.program.start(np.uint32(seed % 2**32), np.int32(index), self.data)
            )
        )

    def _each(self, function: Callable[[int], Any]) -> list[Any]:
        def in_thread(index: int) -> Any:
            with jax.enable_x64(self.is_double):  # The setting belongs to a thread.
                return function(index)

        with ThreadPoolExecutor(min(self.num_chains, os.cpu_count() or 1)) as pool:
            try:
                return list(pool.map(in_thread, range(self.num_chains)))
            except BaseException:
                self.stop.set()  # After an interrupt, the threads end with their segment.
                raise

    def run(self, num_draws: int, stride: int, report: Callable[[int], Any]) -> Run:
        """Draws that are `stride` sweeps apart."""

        def run_chain(index: int) -> Any:
            found, done = [], 0
            while done < num_draws and not self.stop.is_set():
                # The first calls are short, so that progress shows at once.
                size = min(max(self.segment // stride, 1), num_draws - done, done + 1)
                arguments = (self.states[index], self.data, np.int32(size), np.int32(stride))
                self.states[index], results = self.program.advance(*arguments)
                found.append(jax.tree.map(lambda x, n=size: np.array(np.asarray(x)[:n]), results))
                report(size * stride)
                done += size
            return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

        return Run(*jax.tree.map(lambda *parts: np.stack(parts), *self._each(run_chain)))

    def warm_up(self, num_sweeps: int, report: Callable[[int], Any]) -> bool:
        """Whether the chains end it out of room."""
        stride = min(self.segment, 10)
        if num_sweeps % stride:
            self.run(1, num_sweeps % stride, report)
        if num_sweeps < stride:
            return False
        return bool(self.run(num_sweeps // stride, stride, report).overflow[:, -1].any())


@contextlib.contextmanager
def _progress(is_shown: bool | None) -> Iterator[Any]:
    """A bar whose clock also runs while the compiler works."""
    from tqdm.auto import tqdm

    is_shown, is_over = sys.stderr.isatty() if is_shown is None else is_shown, threading.Event()
    with tqdm(unit=" sweeps", disable=not is_shown, desc="compiling") as bar:

        def tick() -> None:
            while is_shown and not is_over.wait(0.5):
                bar.refresh()

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield bar
        finally:
            is_over.set()
            clock.join()


def _until_agreed(
    chains: Chains, effort: Effort, judge: Callable[[Draws], str | None], bar: Any
) -> Run:
    """Double the chains' length until they agree, each time keeping only the new half."""
    size, stride = effort.num_samples, effort.stride
    first = done = effort.num_warmup + size * stride
    while True:
        found = chains.run(size, stride, bar.update)
        doubt = None if found.overflow.any() or chains.num_chains == 1 else judge(found.draws)
        stride = max(done // size, 1)
        done += size * stride
        if not doubt or done > effort.budget * first:
            return found._replace(doubt=doubt)
        bar.total = chains.num_chains * done
        bar.set_description("chains disagree, running on")


def run_chains(
    recipe: Recipe,
    data: tuple,
    effort: Effort,
    seed: int,
    judge: Callable[[Draws], str | None] = disagreement,
    progress_bar: bool | None = None,
) -> Run:
    """Run a default model. It makes more room for clusters if it must, and warns of what is left."""
    seed, recipe = count("seed", seed, -(2**63)), recipe._replace(num_warmup=effort.num_warmup)
    with _progress(progress_bar) as bar:
        for room in effort.rooms:
            bar.total = effort.num_chains * (effort.num_warmup + effort.num_samples * effort.stride)
            bar.n = 0
            bar.set_description("compiling")
            chains = Chains(recipe.with_room(room), data, seed, effort.num_chains)
            bar.set_description("sampling")
            if chains.warm_up(effort.num_warmup, bar.update) and room != effort.rooms[-1]:
                continue
            found = _until_agreed(chains, effort, judge, bar)
            if not found.overflow.any():
                break
    if found.overflow.any():
        cure = f" (it has {room}). Run it again with max_clusters={2 * room}" if room else ""
        warnings.warn(
            f"The draws are not from the posterior: the fit ran out of room for clusters{cure}.",
            TruncationWarning,
            stacklevel=3,
        )
    elif found.doubt:
        warnings.warn(
            f"{found.doubt} Their draws are pooled. Run it again with a larger budget than "
            f"{effort.budget}.",
            stacklevel=3,
        )
    return found
