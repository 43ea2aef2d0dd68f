"""Names that look alike are alike, whether an accent is a character of its own or not."""

import numbers
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np


def composed(name: Any) -> Any:
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else name


def distinct(names: Iterable[Any]) -> list[Any]:
    """The first spelling of each."""
    found: dict[Any, Any] = {}
    for name in names:
        found.setdefault(composed(name), name)
    return list(found.values())


def places(names: Iterable[Any], known: Iterable[Any]) -> np.ndarray:
    """Each name's place among the known ones, or -1."""
    # A plain dict takes True for 1, where pandas' own look-up would not.
    exact = {name: place for place, name in enumerate(known)}
    alike = {composed(name): place for name, place in exact.items()}

    def place_of(name: Any) -> int:
        if name in exact:
            return exact[name]
        # A file holds a value of an unknown type, such as an enum's member, as its text.
        is_plain = isinstance(name, str | numbers.Number)
        return alike.get(composed(name if is_plain else str(name)), -1)

    return np.fromiter(map(place_of, names), int)
