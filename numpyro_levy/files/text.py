"""From a file's bytes to its text."""

import re

import chardet

from numpyro_levy._messages import note, option

# With further code pages among these, a table of numbers with one accented name is often misread.
ENCODINGS = ["ascii", "cp1252", "utf-8", "utf-8-sig"]
ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


def decode(data: bytes, encoding: str | None) -> str:
    found = (
        encoding
        or chardet.detect(data, include_encodings=ENCODINGS, max_bytes=len(data) + 1)["encoding"]
        or "utf-8"
    )
    try:
        text = data.decode(found).removeprefix("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(
            f"it cannot be read as {found} ({error}). Pass {option('encoding')}, or save it as CSV in UTF-8."
        ) from None
    _refuse_control_characters(text)
    if encoding or found.lower().startswith(("utf", "ascii")):
        note(f"The text was read as {found.upper()}.", warns=False)
    else:
        cure = f"If names look wrong, pass its code page, as in {option('encoding', 'cp1251')}."
        note(f"The file is not UTF-8, and was read as {found}.", cure)
    return text


def _refuse_control_characters(text: str) -> None:
    if not any(chr(code) in text for code in range(9)):
        return
    controls = re.findall(r"[\x00-\x08]", text)
    if len(controls) >= len(text) / 10 or "\n" not in text:
        raise ValueError(
            "it is neither a text table nor an xlsx workbook. Save it as CSV or xlsx. If it is UTF-16 "
            f"without a byte order mark, pass {option('encoding', 'utf-16-le')}."
        )
    line = text.count("\n", 0, text.index(controls[0])) + 1
    name = "a NUL byte" if controls[0] == "\0" else f"the control character {controls[0]!r}"
    raise ValueError(f"line {line} has {name}, which is a sign of a damaged file. Remove it.")
