"""From a file's bytes to its text."""

import codecs
import re
import warnings

# Longer marks first: UTF-32's begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 has a zero beside every digit, separator and line end, and always on the same side."""
    for encoding, marks, zeros in (
        ("utf-16-le", data[::2], data[1::2]),
        ("utf-16-be", data[1::2], data[::2]),
    ):
        lines, wide_lines = data.count(b"\n"), data.count("\n".encode(encoding))
        if zeros.count(0) > max(marks.count(0), 2) and wide_lines >= lines / 2:
            return encoding
    return None


def decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if data.startswith(mark)), None
    )
    encoding = encoding or (_unmarked_utf16(data) if 0 in data else None)
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"it cannot be read as {encoding} ({error}). Pass another encoding."
            ) from None
        from charset_normalizer import from_bytes

        pages = [
            f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
        ]
        matches = from_bytes(data, cp_isolation=pages, threshold=1.0)
        if (best := matches.best()) is None:
            raise ValueError(
                "its encoding is unknown. Pass encoding=, or save it as UTF-8."
            ) from None
        # A few accents fit many pages equally well, and the western one is then the likeliest.
        best = next(
            (
                m
                for m in matches
                if "cp1252" in m.could_be_from_charset
                and m.chaos <= best.chaos
                and m.coherence >= best.coherence - 0.2
            ),
            best,
        )
        warnings.warn(
            f"The file is not UTF-8 and was read as {best.encoding}. Numbers are not affected. If "
            "names look wrong, pass encoding=.",
            stacklevel=4,
        )
        text = str(best)
    controls = re.findall(r"[\x00-\x08]", text) if any(chr(x) in text for x in range(9)) else []
    if controls and len(controls) < len(text) / 10 and "\n" in text:
        line = text.count("\n", 0, text.index(controls[0])) + 1
        name = "a NUL byte" if controls[0] == "\0" else f"the control character {controls[0]!r}"
        raise ValueError(f"line {line} has {name}, which is a sign of a damaged file. Remove it.")
    if controls:
        raise ValueError("it is neither a text table nor an xlsx workbook. Save it as CSV or xlsx.")
    return text
