"""Importing ArviZ while other processes may be doing the same."""

import contextlib
import importlib
from typing import Any

RETRIES = 3


def import_arviz() -> Any:
    """On the day's first import, ArviZ 0.23 notes the date through a temporary file of fixed name.

    If another process renames that file first, our import fails. The date is then noted, so the
    next attempt has nothing to write.
    """
    for _ in range(RETRIES):
        with contextlib.suppress(FileNotFoundError):
            return importlib.import_module("arviz")
    return importlib.import_module("arviz")
