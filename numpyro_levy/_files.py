"""Writing a file whole or not at all."""

import contextlib
import importlib
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def _partial_name(path: Path, default_suffix: str = "") -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix or default_suffix}")


def require_file(path: str | os.PathLike) -> Path:
    if not (found := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"{found} is not a file. Check the path.")
    return found


def require_writable(path: str | os.PathLike) -> Path:
    """The file that the path leads to, once a trial has shown that it can be written."""
    given = Path(path).expanduser()
    try:
        target = given.resolve()
        if not target.parent.is_dir() or (target.exists() and not target.is_file()):
            raise ValueError(
                f"{given} cannot be written: give a file name in a folder that exists."
            )
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError(f"{given} cannot be written: it is read-only. Give another name.")
        (trial := _partial_name(target)).touch()
        trial.unlink()
    except OSError as error:
        raise ValueError(f"{given} cannot be written ({error.strerror}): choose another.") from None
    return target


@contextlib.contextmanager
def _termination_as_exit() -> Iterator[None]:
    """By default SIGTERM ends Python at once, and no clean-up runs."""

    def leave(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def whole_or_nothing(path: str | os.PathLike, default_suffix: str = "") -> Iterator[str]:
    """A temporary name beside the file, which takes its name and permissions only if all goes well."""
    target = require_writable(path)
    partial = _partial_name(target.with_suffix(Path(path).suffix), default_suffix)
    with _termination_as_exit():
        try:
            partial.touch()
            if target.exists():
                shutil.copymode(target, partial)
            yield str(partial)
            partial.replace(target)
        except OSError as error:
            raise OSError(
                f"{path} could not be written ({error.strerror or error}), and is as it was. Make "
                "capacity, or choose another place."
            ) from None
        finally:
            partial.unlink(missing_ok=True)


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'This needs {module}. Install it with: pip install "numpyro-levy[{extra}]"'
        ) from None
