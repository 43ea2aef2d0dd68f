"""The runner of every fit. It warms chains up, draws, and runs on until they agree or the time is up."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_levy._checks import choice, count, parameter
from numpyro_levy._compiled import refuse_forked_process
from numpyro_levy._messages import Note, note
from numpyro_levy.infer.chains import Chains
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.programs import Recipe
from numpyro_levy.infer.progress import Progress

# The share of a time limit that sampling may use. The rest is for judging and checking the draws.
SAMPLING_SHARE = 0.92
# However little time there is, each chain gives this many draws.
LEAST_DRAWS = 4
# The last sweeps of the warm-up show whether the chains have capacity.
LAST_SWEEPS = 10
MAX_SPELLED = 40
# Past this many times their first length, chains go on only if the budget is likely to be enough.
PATIENCE = 4
# By default the draws of all chains take no more bytes than this, down to this many draws in all.
MAX_STORED_BYTES, LEAST_STORED = 2**29, 400


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        parts = [*value.items()] if isinstance(value, dict) else value
        return len(parts) <= MAX_SPELLED and all(map(_is_plain, parts))
    return isinstance(value, str | int | float | np.number)


def _as_text(arguments: dict[str, Any]) -> str:
    """The first argument, and any other that is too large to spell, goes by its name."""
    given = [(name, x) for name, x in arguments.items() if x is not None and name != "progress_bar"]
    spelled = (
        f"{name}={x!r}" if _is_plain(x) else f"{name}={name}"
        for name, x in given[1:]
        if not (isinstance(x, tuple) and not x) and name != "args"
    )
    first = [name for name, _ in given[:1]]
    if arguments.get("args"):
        first.append("*args")
    return ", ".join([*first, *spelled])


class Settings(NamedTuple):
    """What every fit takes. None leaves the choice to the fit."""

    seed: int = 0
    num_chains: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    budget: int | None = None
    time_limit: float | None = None
    progress_bar: bool | None = None
    max_clusters: int | None = None
    began: float = 0.0
    # The call's arguments as text.
    call: str = ""

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Settings":
        """Checked, from all the arguments of a call. The clock starts here."""
        refuse_forked_process()
        table = next(iter(arguments.values()))
        for text in getattr(table, "attrs", {}).get("notes", ()):  # From `read_table`.
            note(text, warns=False)
        given = {name: x for name in cls._fields if (x := arguments.get(name)) is not None}
        for name, value in given.items():
            if name == "time_limit":
                given[name] = float(parameter(name, value))
            elif name == "progress_bar":
                choice(name, value, (True, False))
            else:
                given[name] = count(name, value, {"seed": -(2**63), "num_warmup": 0}.get(name, 1))
        return cls(**given, began=time.monotonic(), call=_as_text(arguments))

    @property
    def deadline(self) -> float:
        return self.began + SAMPLING_SHARE * (self.time_limit or math.inf)


class Effort(NamedTuple):
    """How long a fit runs by default."""

    num_chains: int
    num_warmup: int
    num_samples: int
    # Until the chains converge, sampling continues for up to this many times their first length.
    budget: int = 4
    # The sweeps between two stored draws.
    stride: int = 1
    # The capacity for clusters that it tries in turn.
    rooms: Sequence[int | None] = (None,)

    def within_memory(self, bytes_per_draw: int) -> "Effort":
        """The same sweeps, thinned until their draws fit."""
        affordable = (
            max(MAX_STORED_BYTES // max(bytes_per_draw, 1), LEAST_STORED) // self.num_chains
        )
        thinning = -(-self.num_samples // max(affordable, 1))
        return self._replace(
            num_samples=self.num_samples // thinning, stride=self.stride * thinning
        )

    def overruled(self, settings: Settings) -> "Effort":
        given = {
            name: x
            for name, x in settings._asdict().items()
            if name in self._fields and x is not None
        }
        if settings.max_clusters:
            given["rooms"] = (settings.max_clusters,)
        if settings.num_samples:  # More draws than the default are spaced more closely.
            given["stride"] = min(
                max(self.num_samples * self.stride // settings.num_samples, 1), self.stride
            )
        return self._replace(**given)


class Job(NamedTuple):
    """A model with its data, ready to run."""

    recipe: Recipe
    data: tuple
    effort: Effort
    # A comparison of whole chains that no single number makes: in words how they differ, or None.
    judge: Callable[[Draws], str | None] | None = None
    needs_float64: bool = False


class Position(NamedTuple):
    """Where the chains stand, and all else that is needed to run them on."""

    states: np.ndarray
    signature: str
    iterations: list[int]
    is_double: bool
    # Its last capacity is the one in use.
    effort: Effort


class Run(NamedTuple):
    # Each site's draws and each draw's overflow flag, shaped (chains, draws, …).
    draws: Draws
    overflow: np.ndarray
    # What the job's judge said of them.
    doubt: str | None = None
    # The divergences and the energies, if NUTS moved any site.
    stats: Draws | None = None
    # In words, what an interrupt or the time limit left undone.
    shortfall: str | None = None
    position: Position | None = None
    # The arguments of the call that made it, as text.
    call: str = ""
    notes: tuple[Note, ...] = ()

    @classmethod
    def of_mcmc(cls, mcmc: Any) -> "Run":
        if (
            getattr(mcmc, "last_state", None) is None
            or getattr(mcmc.sampler, "model", None) is None
        ):
            raise ValueError(
                f"mcmc = {mcmc!r}: give an MCMC that has run, with a kernel made from a model."
            )
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
        fields = mcmc.get_extra_fields(group_by_chain=True)
        stats = {
            name: np.asarray(fields[name]) for name in ("diverging", "energy") if name in fields
        }
        never = np.zeros(next(iter(draws.values())).shape[:2], bool)
        return cls(draws, np.asarray(fields.get("overflow", never)), stats=stats or None)

    def at(self, places: np.ndarray) -> "Run":
        """Only these draws of each chain."""
        draws, overflow, stats = jax.tree.map(
            lambda x: x[:, places], (self.draws, self.overflow, self.stats)
        )
        return self._replace(draws=draws, overflow=overflow, stats=stats)


# How many times as long a run's chains should be for its answers to converge, or 0.
Needed = Callable[[Run], float]
Drawn = tuple[Draws, Draws]


def _joined(first: Drawn | None, second: Drawn | None) -> Any:
    if first is None or second is None:
        return first or second
    # A fit may have added sites of its own to the earlier draws, and will derive them again.
    pairs = zip(first, second, strict=True)
    return tuple({name: np.concatenate([a[name], b[name]], 1) for name in b} for a, b in pairs)


class _Runner:
    def __init__(
        self,
        job: Job,
        needed: Needed,
        effort: Effort,
        chains: Chains,
        settings: Settings,
        progress: Progress,
    ) -> None:
        self.judge = job.judge
        self.needed = needed
        self.effort = effort
        self.chains = chains
        self.deadline = settings.deadline
        self.progress = progress
        self.patience = settings.budget or PATIENCE
        # The length of the warm-up as the time allows it, and the seconds for a sweep of all chains.
        self.num_warmup = effort.num_warmup
        self.pace = 0.0

    def _run(self, num_draws: int, stride: int, deadline: float = math.inf) -> Drawn | None:
        began = time.monotonic()
        before = self.chains.iteration
        found = self.chains.run(num_draws, stride, self.num_warmup, self.progress.add, deadline)
        self.pace = (time.monotonic() - began) / max(self.chains.iteration - before, 1)
        return found

    def _affordable(self, deadline: float) -> float:
        return (deadline - time.monotonic()) / max(self.pace, 1e-9)

    @property
    def is_stopped(self) -> bool:
        return self.chains.is_interrupted or time.monotonic() >= self.deadline

    def warm_up(self) -> bool:
        """Whether the chains end it out of capacity. Under a time limit it gets its planned share of
        the time.
        """
        planned = self.effort.num_warmup
        chains = self.chains
        now = time.monotonic()
        found = None
        left = max(planned - chains.iteration, 0)
        total = left + self.effort.num_samples * self.effort.stride
        self.progress.begin("sampling", total * len(chains.chains))
        end = now + (self.deadline - now) * np.clip(left / total, 1 / 3, 2 / 3)
        while chains.iteration < self.num_warmup and not chains.is_interrupted:
            size = self.num_warmup - chains.iteration
            size -= LAST_SWEEPS * (size > LAST_SWEEPS)
            # Under a limit the stages double, and each one's pace corrects the length.
            found = self._run(
                1, size if end == math.inf else min(size, max(chains.iteration, 1)), end
            )
            self.num_warmup = int(
                np.clip(chains.iteration + self._affordable(end), chains.iteration, planned)
            )
        if chains.is_interrupted:
            self.num_warmup = min(chains.iteration, planned)
        return bool(found and found[1]["overflow"].any())

    def draw(self, earlier: Drawn | None) -> Run:
        """Double the chains' length until they converge, each time keeping only the new half."""
        size, stride = self.effort.num_samples, self.effort.stride
        found: Any = earlier
        first = done = self.num_warmup + size * stride
        stride = int(np.clip(self._affordable(self.deadline) / size, 1, stride))
        if not self.is_stopped:
            found = _joined(found, self._run(size, stride, self.deadline))
        if not found or found[1]["overflow"].shape[1] < min(LEAST_DRAWS, size):
            found = _joined(found, self._run(min(LEAST_DRAWS, size), 1))
        if not found:  # A second interrupt came before any draw.
            raise KeyboardInterrupt
        kept = found[1]["overflow"].shape[1]
        doubt = None
        try:
            while not found[1]["overflow"].any():
                doubt = self.judge(found[0]) if self.judge and len(self.chains.chains) > 1 else None
                needed = 1.0 if doubt else self.needed(Run(found[0], found[1]["overflow"]))
                left = self.effort.budget * first / done
                stride = max(done // kept, 1)
                done += kept * stride
                is_hopeless = done > self.patience * first and needed > 2 * left
                if (
                    not needed
                    or done > self.effort.budget * first
                    or is_hopeless
                    or self.is_stopped
                ):
                    break
                total = kept * stride * len(self.chains.chains)
                self.progress.begin("not converged, sampling continues", total)
                more = self._run(kept, stride, self.deadline)
                is_whole = more and more[1]["overflow"].shape[1] == kept
                found = (
                    more if is_whole else jax.tree.map(lambda x: x[:, -kept:], _joined(found, more))
                )
        except KeyboardInterrupt:  # The draws are there, and only their diagnosis was interrupted.
            self.chains.is_interrupted = True
        sites, stats = found
        overflow = stats.pop("overflow")
        return Run(sites, overflow, doubt, stats or None, self._shortfall(kept), self._position())

    def _shortfall(self, kept: int) -> str | None:
        effort, is_interrupted = self.effort, self.chains.is_interrupted
        if (
            not is_interrupted
            and kept >= effort.num_samples
            and self.num_warmup == effort.num_warmup
        ):
            return None
        cause = "The fit was interrupted" if is_interrupted else "The time limit was reached"
        if self.num_warmup < effort.num_warmup:
            made = f"{self.num_warmup:,} of their {effort.num_warmup:,} sweeps"
            return f"{cause}, and the chains made only {made} of warm-up."
        return f"{cause}, and each chain has {kept:,} of its {effort.num_samples:,} draws."

    def _position(self) -> Position | None:
        chains = self.chains
        iterations = [chain.iteration for chain in chains.chains]
        # A warm-up that was cut short is made up when the chains run on.
        missed = self.effort.num_warmup - self.num_warmup
        effort = self.effort._replace(
            num_warmup=max(iterations) + missed if missed else self.num_warmup
        )
        return Position(
            chains.state_bytes(), chains.state_signature(), iterations, chains.is_double, effort
        )


def run_chains(job: Job, settings: Settings, needed: Needed) -> Run:
    """Run a job, with more capacity for clusters if it must."""
    effort = job.effort.overruled(settings)
    precision = jax.enable_x64(True) if job.needs_float64 else contextlib.nullcontext()
    with precision, Progress(settings.progress_bar, settings.deadline) as progress:
        for room in effort.rooms:
            progress.begin("compiling", 0)
            chains = Chains(job.recipe.with_room(room), job.data, settings.seed, effort.num_chains)
            if chains.is_interrupted:
                raise KeyboardInterrupt
            own = effort if settings.num_samples else effort.within_memory(chains.bytes_per_draw)
            runner = _Runner(job, needed, own._replace(rooms=(room,)), chains, settings, progress)
            if runner.warm_up() and room != effort.rooms[-1] and not runner.is_stopped:
                continue
            found = runner.draw(None)
            if not found.overflow.any() or runner.is_stopped:
                break
    return found._replace(call=settings.call)


def run_on(job: Job, run: Run, settings: Settings, needed: Needed) -> Run:
    """Take the chains of a run as far again, and keep its draws if they came after a whole warm-up."""
    if (position := run.position) is None:
        raise ValueError(
            "This fit does not hold the state of its chains, so it cannot run on. Fit it again."
        )
    effort = position.effort.overruled(settings)
    with jax.enable_x64(position.is_double), Progress(None, settings.deadline) as progress:
        chains = Chains(job.recipe.with_room(effort.rooms[-1]), job.data, 0, effort.num_chains)
        if chains.state_signature() != position.signature:
            raise ValueError(
                "This fit's chains come from another model, release or kind of device, so they cannot "
                "run on here. Fit it again."
            )
        chains.restore(position.states, position.iterations)
        is_warm = chains.iteration >= effort.num_warmup
        runner = _Runner(job, needed, effort, chains, settings, progress)
        runner.warm_up()
        return runner.draw(
            (run.draws, (run.stats or {}) | {"overflow": run.overflow}) if is_warm else None
        )._replace(call=run.call, notes=run.notes)
