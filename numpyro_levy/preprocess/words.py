"""From a document, in any script, to its words."""

import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from numpyro_levy._messages import note
from numpyro_levy._names import composed

HAN = "\u3005\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
HIRAGANA, KATAKANA = "\u3041-\u3096", "\u30a1-\u30fa\u30fc\uff66-\uff9f"
# Thai, Lao, Burmese and Khmer put spaces between phrases.
UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"
# A run of more letters than this, in those scripts, is several words.
MAX_HAN, MAX_UNSPACED = 4, 12
ASCII_WORD = re.compile(r"[a-z]{2,}(?:'[a-z]+)?")
MAX_REPEATS = 10**8
# Prose has at least this many different stop words, and they are this share of it.
LEAST_STOP_WORDS, LEAST_STOP_SHARE = 12, 0.2
# The package's English list has these too, though each can be what a text is about.
SUBJECTS = frozenset(
    re.findall(
        r"\w+",
        """abroad act bill buy computer face fire free goods home homepage ill index information interest
        interests invention keys member members men microsoft mill mine mug net netscape novel order
        orders research ring room rooms shell site small state states system test text value web webpage
        website wells work working works world young""",
    )
)
# It also has the codes of all countries, such as UK and AI. These are its true words of two letters.
SHORT_STOP_WORDS = re.findall(
    r"\w+",
    """ah am an as at be by do eg et go he ie if in is it ll me mr ms my no of oh ok on or so to
    up us ve we""",
)


@functools.cache
def _patterns() -> tuple[re.Pattern, re.Pattern]:
    """A word, and a letter with its marks. Python's own "letter" leaves out vowel signs."""
    marks = "".join(x for x in map(chr, range(0x20000)) if unicodedata.category(x)[0] == "M")
    letter = rf"[^\W\d_{HAN}{HIRAGANA}{KATAKANA}{UNSPACED}]"
    rest = rf"(?:{letter}|[{marks}]|[\u200c\u200d](?={letter}))"
    phrase = rf"(?:(?=[^\W\d])[{UNSPACED}][{marks}]*)+"
    word = rf"{letter}{rest}+(?:'{letter}{rest}*)?|[{HIRAGANA}]{{2,}}|[{KATAKANA}]{{2,}}"
    return re.compile(rf"({word})|([{HAN}]+)|({phrase})"), re.compile(rf".[{marks}]*")


def words_of(text: str) -> list[str]:
    """In lower case. A long run in a script without spaces gives each pair of its letters."""
    if text.isascii():
        return ASCII_WORD.findall(text.lower())
    pattern, letter = _patterns()
    found = []
    folded = composed(composed(text).replace("\u0130", "i").replace("\xad", "").casefold())
    folded = folded.replace("\u2019", "'").replace("\u02bc", "'")
    for word, han, phrase in pattern.findall(folded):
        letters = [] if word else letter.findall(han or phrase)
        if len(letters) <= (MAX_HAN if han else MAX_UNSPACED):
            found.append(word or han or phrase)
            continue
        found += map(str.__add__, letters, letters[1:])
        note(
            "Text without spaces between its words is cut into pairs of letters. For true words, "
            "pass each document as a list of them, or put spaces between them."
        )
    return found


def _is_counted(entry: Any) -> bool:
    is_pair = isinstance(entry, tuple | list) and len(entry) == 2
    return is_pair and isinstance(entry[1], numbers.Real)


def tokens_of(document: Any, tokenizer: Callable[[str], Any] | None = None) -> list[Any]:
    """From a text, a list of tokens, a mapping from words to counts, or pairs of the two."""
    if isinstance(document, str):
        return list(map(composed, tokenizer(document))) if tokenizer else words_of(document)
    if not isinstance(document, Iterable):
        return []
    entries = list(document.items() if isinstance(document, Mapping) else document)
    if not isinstance(document, Mapping) and not all(map(_is_counted, entries)):
        return list(map(composed, entries))
    for word, times in entries:
        if not (_is_counted((word, times)) and 0 <= times <= MAX_REPEATS and times % 1 == 0):
            raise ValueError(
                f"A document has the count {times!r} for {word!r}: counts must be whole numbers "
                f"from 0 to {MAX_REPEATS:,}. Give the raw counts, and not tf-idf."
            )
    return [x for word, times in entries for x in [composed(word)] * int(times)]


def stop_list(language: str) -> frozenset[str]:
    import stop_words

    if language not in (*stop_words.AVAILABLE_LANGUAGES, *stop_words.LANGUAGE_MAPPING):
        raise ValueError(
            f"stop_words = {language!r}: give a list of words, None, or one of the languages "
            f"{', '.join(sorted(stop_words.AVAILABLE_LANGUAGES))}."
        )
    listed = frozenset(composed(word.casefold()) for word in stop_words.get_stop_words(language))
    if language not in ("english", "en"):
        return listed
    return frozenset(x for x in listed - SUBJECTS if len(x) != 2 or x in SHORT_STOP_WORDS)


def language_of(counts: Mapping[Any, int]) -> str | None:
    """The one whose stop words are the largest share of these words, if prose would have that many."""
    import stop_words

    def share(language: str) -> float:
        found = stop_list(language) & counts.keys()
        return (
            sum(counts[x] for x in found) / sum(counts.values())
            if len(found) >= LEAST_STOP_WORDS
            else 0.0
        )

    best = max(sorted(stop_words.AVAILABLE_LANGUAGES), key=share)
    return best if share(best) >= LEAST_STOP_SHARE else None
