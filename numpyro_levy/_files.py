"""Writing a file whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def whole_or_nothing(path: str | os.PathLike, default_suffix: str = "") -> Iterator[str]:
    """A temporary name beside the file, which takes the file's own name only if all goes well."""
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"{path} cannot be written: give a file name in a folder that exists.")
    partial = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix or default_suffix}")
    try:
        yield str(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
