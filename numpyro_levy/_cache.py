"""Compiled programs, kept in memory and in the user's own cache folder.

A file there holds machine code and a pickle, so the folder is used only if nobody else can write to it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from numpyro_levy._files import whole_or_nothing

# Set this environment variable to 0, and nothing is read from the folder or written to it.
SWITCH = "NUMPYRO_LEVY_CACHE"
MAX_IN_MEMORY = 64
# The folder's files are deleted past this many bytes, the longest unused first.
MAX_ON_DISK = 2**29
DIGEST_SIZE = hashlib.sha256().digest_size
# The settings of JAX that change what a function compiles to.
SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_threefry_partitionable",
)

_IN_MEMORY: OrderedDict[str, list[Any]] = OrderedDict()
_LOCK = threading.Lock()


def folder() -> Path | None:
    """Where programs are kept, or None. A user who has set up JAX's own cache gets only that one.

    A program that came from JAX's cache cannot be serialised again, so the two must never be stacked.
    """
    config: Any = jax.config
    has_other = config.jax_compilation_cache_dir and config.jax_enable_compilation_cache
    if has_other or os.environ.get(SWITCH) == "0":
        return None
    with contextlib.suppress(OSError, RuntimeError):
        path = platformdirs.user_cache_path("numpyro-levy", appauthor=False)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = path.stat()
        if not hasattr(os, "getuid") or (about.st_uid == os.getuid() and not about.st_mode & 0o022):
            return path
    return None


@functools.cache
def _processor() -> str:
    """XLA runs a program that was made for other instructions, and does not refuse it."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return repr(sorted({x for x in lines if x.startswith(("flags", "Features", "model name"))}))
    return f"{platform.node()} {platform.processor()}"


@functools.cache
def source_digest() -> str:
    """Of the package, for a program that is known by its name and not by its text."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def name_for(*key: Any, device: Any) -> str:
    """A digest of the key, and of all else that the machine code depends on."""
    prefixes = ("JAX_", "XLA_", "NUMPYRO_")
    facts = (
        key,
        (jax.__version__, jaxlib.version.__version__, np.__version__),
        [str(jax.config.values.get(name)) for name in SETTINGS],
        (platform.machine(), platform.python_version(), _processor()),
        (device.id, device.platform, device.device_kind, device.client.platform_version),
        sorted(item for item in os.environ.items() if item[0].startswith(prefixes)),
    )
    return f"fit-{hashlib.sha256(repr(facts).encode()).hexdigest()}"


def _load(path: Path, device: Any) -> list[Any] | None:
    """A file that is absent or unusable, for whatever reason, only means compiling again."""
    load = functools.partial(serialize_executable.deserialize_and_load, execution_devices=[device])
    with contextlib.suppress(Exception), ThreadPoolExecutor() as pool:
        whole = path.read_bytes()
        digest, content = whole[:DIGEST_SIZE], whole[DIGEST_SIZE:]
        if digest == hashlib.sha256(content).digest():
            with contextlib.suppress(OSError):
                os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
            if b"lapack" in content:
                # JAX finds LAPACK's routines when it first lowers one. Until then a call would crash.
                jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
            return list(pool.map(lambda part: load(*part), pickle.loads(content)))
    return None


def _save(programs: Sequence[Any], path: Path) -> None:
    """A program with a host callback cannot be kept, nor can any on a full or read-only disk."""
    with contextlib.suppress(Exception):
        content = pickle.dumps([serialize_executable.serialize(part) for part in programs])
        with whole_or_nothing(path) as partial:
            os.chmod(partial, 0o600)
            Path(partial).write_bytes(hashlib.sha256(content).digest() + content)
        files = [(x.stat(), x) for x in path.parent.iterdir() if x.is_file()]
        total = 0
        for about, other in sorted(files, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (total := total + about.st_size) > MAX_ON_DISK:
                other.unlink()


def kept(name: str, compile_all: Callable[[], list[Any]], device: Any) -> list[Any]:
    """The compiled programs of this name. With no `device` they are split among several, and not saved."""
    programs: Any = _IN_MEMORY.get(name)
    if programs is None:
        place = device and folder()
        programs = place and _load(place / name, device)
        if not programs:
            programs = compile_all()
            if place:
                _save(programs, place / name)
    with _LOCK:
        _IN_MEMORY[name] = programs
        _IN_MEMORY.move_to_end(name)
        if len(_IN_MEMORY) > MAX_IN_MEMORY:
            _IN_MEMORY.popitem(last=False)
    return programs


def forget(name: str) -> None:
    """For programs that loaded, and then failed to run."""
    with _LOCK:
        _IN_MEMORY.pop(name, None)
    if place := folder():
        with contextlib.suppress(OSError):
            (place / name).unlink()
