"""How messages are worded and delivered: numbers, plurals, arguments, and notes on the data."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

# From an argument's name and its values, if any, to a command's flag. None if it has no such flag.
Speller = Callable[[str, tuple], str | None]


class Note(NamedTuple):
    """What was left out of the data or assumed of them, and how to have it otherwise."""

    text: str
    cure: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.cure}".strip()


_SPELLER: ContextVar[Speller] = ContextVar("speller", default=lambda name, values: None)
_NOTES: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


def counted(number: Any, noun: str, plural: str = "") -> str:
    if number == 1:
        return f"1 {noun}"
    return f"{number:,.0f} {plural or noun + 's'}" if number else f"no {plural or noun + 's'}"


def readable(number: Any) -> str:
    """Three significant digits, and more for a ratio such as 1.003. A year keeps its usual form."""
    size = abs(number)
    if 100 <= size < 1e15:
        return f"{number:,.0f}" if size >= 10_000 else f"{number:.0f}"
    if not 1e-7 <= size < 100:
        return f"{number:.2g}".replace("inf", "∞")
    digits = 4 if 1 < number < 1.1 else 3
    while number != 1 and float(f"{number:.{digits}g}") == 1 and digits < 6:
        digits += 1
    return np.format_float_positional(number, digits, fractional=False, trim="-")


@contextmanager
def spelled_by(speller: Speller) -> Iterator[None]:
    token = _SPELLER.set(speller)
    try:
        yield
    finally:
        _SPELLER.reset(token)


def option(name: str, *value: Any) -> str:
    """As the user would pass it: ``lags=2`` in Python, and ``--lags 2`` in the command."""
    return _SPELLER.get()(name, value) or name + "=" + "".join(map(repr, value))


def named(name: str) -> str:
    """An argument by the name under which the user gave it."""
    return _SPELLER.get()(name, ()) or name


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """The warning points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith((__package__, "contextlib")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def taking_notes() -> Iterator[None]:
    """An outer block keeps its notes, so those on a file reach the fit of its table."""
    outer = _NOTES.get()
    token = _NOTES.set([] if outer is None else outer)
    try:
        yield
    finally:
        _NOTES.reset(token)


def notes_taken() -> tuple[Note, ...]:
    return tuple(dict.fromkeys(_NOTES.get() or ()))


def note(text: str, cure: str = "", *, warns: bool = True) -> None:
    """It stays with the fit, its file and its report, so it must quote no unused column's values."""
    if (notes := _NOTES.get()) is not None:
        notes.append(Note(text, cure))
    if warns:
        warn(str(Note(text, cure)))
