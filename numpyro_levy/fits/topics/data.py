"""Counts, lists of tokens or texts, as one entry for each word."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_levy._checks import count, indices, parameter
from numpyro_levy._messages import option, warn
from numpyro_levy._names import composed, places
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.preprocess.words import language_of, stop_list, tokens_of

# From this many texts on, a word is left out if it is in over half of them, or in only one.
MIN_TEXTS_TO_FILTER = 20
MAX_EMPTY_COLUMNS = 10_000
MAX_WORDS, OPENING = 2 * 10**8, 160


class Corpus(NamedTuple):
    # For each word, its document's and its term's place in the two indexes.
    documents: np.ndarray
    terms: np.ndarray
    index: Any
    vocabulary: Any
    # How each text begins, if the documents were texts, and in words what was left out.
    openings: list[str] | None = None
    note: str = ""
    # The user's function. From a file it is True, since code is not saved.
    tokenizer: Any = None
    # Where the words stand among a matrix's columns, if its empty columns were left out.
    columns: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        source: Any,
        vocabulary: Any = None,
        name: str = "counts",
        tokenizer: Any = None,
        columns: Any = None,
    ) -> "Corpus":
        """Given a vocabulary, words outside it are left out."""
        source = to_pandas(source)
        if isinstance(source, str | bytes | Mapping) or not isinstance(source, Iterable):
            raise TypeError(f"{name} is a {type(source).__name__}: give a list of documents.")
        index = (
            getattr(source, "index", None) if isinstance(source, pd.Series | pd.DataFrame) else None
        )
        is_matrix = sparse.issparse(source) or isinstance(source, pd.DataFrame)
        if not is_matrix and getattr(source, "ndim", 1) != 2:
            source = list(source)
        openings = None
        if is_matrix or _holds_counts(source):
            documents, terms, shape = _from_matrix(source, name)
            names = source.columns if isinstance(source, pd.DataFrame) else None
            if names is None and columns is not None:
                terms = pd.Index(columns).get_indexer(terms).astype(np.int32)
                return cls(
                    documents[terms >= 0], terms[terms >= 0], pd.RangeIndex(shape[0]), vocabulary
                )
            if names is None and vocabulary is not None and shape[1] < len(vocabulary):
                raise ValueError(
                    f"{name} has {shape[1]} columns, and the fit has {len(vocabulary)} words: give "
                    "them in the same order, or as a DataFrame whose columns name them."
                )
            if names is None and vocabulary is not None:
                is_known = terms < len(vocabulary)
                return cls(
                    documents[is_known], terms[is_known], pd.RangeIndex(shape[0]), vocabulary
                )
            names = pd.RangeIndex(shape[1]) if names is None else names
            size = shape[0]
        else:
            if any(isinstance(x, str) for x in source):
                if tokenizer is True:
                    raise ValueError(
                        "This fit cut its texts with a tokenizer of yours, which a file cannot hold. Pass "
                        "each document as a list of its words."
                    )
                openings = [
                    " ".join(x[:OPENING].split()) + ("…" if len(x) > OPENING else "")
                    if isinstance(x, str)
                    else ""
                    for x in source
                ]
            lists = [tokens_of(document, tokenizer) for document in source]
            documents = np.repeat(np.arange(size := len(lists)), [len(x) for x in lists])
            terms, names = pd.factorize(
                pd.Series([w for x in lists for w in x], dtype=object), sort=True
            )
            documents, terms = documents[terms >= 0], terms[terms >= 0]
        if vocabulary is not None:
            terms = places(names, vocabulary)[terms]
            names = vocabulary
            documents, terms = documents[terms >= 0], terms[terms >= 0]
        elif not names.is_unique:
            raise ValueError(
                f"{name} has two columns named {names[names.duplicated()][0]!r}: add them up."
            )
        index = pd.RangeIndex(size) if index is None else index
        return cls(
            documents.astype(np.int32), terms.astype(np.int32), index, pd.Index(names), openings
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), len(self.vocabulary)

    def some(self, chosen: np.ndarray) -> "Corpus":
        return self._replace(documents=self.documents[chosen], terms=self.terms[chosen])

    def without_empty_columns(self) -> "Corpus":
        """Hashed words leave most columns empty, and every topic would hold a number for each."""
        used, terms = np.unique(self.terms, return_inverse=True)
        num_empty = len(self.vocabulary) - len(used)
        if num_empty <= max(MAX_EMPTY_COLUMNS, len(used)):
            return self
        note = f"{self.note} {num_empty:,} empty columns were left out.".strip()
        return self._replace(
            terms=terms.astype(np.int32), vocabulary=self.vocabulary[used], columns=used, note=note
        )

    def terms_of(self, columns: np.ndarray) -> np.ndarray:
        """The words in these columns of the user's matrix. A column that was left out has -1."""
        if self.columns is None:
            return indices("words", columns, len(self.vocabulary))
        columns = indices("words", columns, np.iinfo(np.int32).max)
        return pd.Index(self.columns).get_indexer(columns.ravel()).reshape(columns.shape)

    def in_cache_order(self) -> "Corpus":
        """Sorted by the larger of its two tables, whose rows are then read one after another."""
        keys = (self.documents, self.terms)
        return self.some(np.lexsort(keys if len(self.vocabulary) > len(self.index) else keys[::-1]))

    def contents(self) -> dict[str, Any]:
        frames = {x: getattr(self, x).to_frame().iloc[:, :0] for x in ("index", "vocabulary")}
        return self._asdict() | frames | {"tokenizer": self.tokenizer and True}

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Corpus":
        return cls(**contents | {name: contents[name].index for name in ("index", "vocabulary")})


def _holds_counts(source: Any) -> bool:
    """Rows of numbers of one length are counts. Ragged ones are tokens."""
    if not isinstance(source, list):
        return np.asarray(source).dtype.kind in "biuf"
    lengths = {len(x) if isinstance(x, list | tuple | np.ndarray) else 0 for x in source}
    return (
        len(lengths) == 1 and 0 not in lengths and isinstance(source[0][0], numbers.Real | np.bool_)
    )


def _from_matrix(source: Any, name: str) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    if hasattr(source, "columns"):
        if texts := [column for column, kind in source.dtypes.items() if kind.kind not in "biuf"]:
            raise ValueError(
                f"The column {texts[0]!r} of {name} holds no numbers. For texts, pass that column "
                "alone. For counts, leave it out or make it the index."
            )
        source = (
            source.sparse.to_coo()
            if hasattr(source, "sparse")
            else source.to_numpy(float, na_value=np.nan)
        )
    matrix = sparse.coo_array(source if sparse.issparse(source) else np.asarray(source))
    values = matrix.data.astype(float)
    if (bad := ~(np.isfinite(values) & (values >= 0) & (values == np.round(values)))).any():
        at = bad.argmax()
        raise ValueError(
            f"{name}[{matrix.row[at]}, {matrix.col[at]}] = {values[at]:g}: counts must be whole "
            "numbers, not negative, fractional or missing. Give the raw counts, and not tf-idf."
        )
    if values.sum() > MAX_WORDS:
        raise ValueError(
            f"{name} adds up to {values.sum():.3g} words: the limit is {MAX_WORDS:,}. Fit "
            "a sample of the documents."
        )
    documents, terms = (np.repeat(x, values.astype(int)).astype(np.int32) for x in matrix.coords)
    return documents, terms, matrix.shape


def _left_out(corpus: Corpus, stop_words: Any, has_texts: bool) -> tuple[np.ndarray, str]:
    """Which of the terms are stop words, and what to say of it."""
    counts = np.bincount(corpus.terms, minlength=corpus.shape[1])
    if isinstance(stop_words, str) and stop_words == "auto":
        stop_words = has_texts and language_of(dict(zip(corpus.vocabulary, counts, strict=True)))
    if stop_words is None or stop_words is False:
        return np.zeros(len(counts), bool), ""
    is_named = isinstance(stop_words, str)
    listed = (
        stop_list(stop_words) if is_named else {x for word in stop_words for x in _spellings(word)}
    )
    is_stop = corpus.vocabulary.isin(list(listed))
    note = (
        f"{is_stop.sum():,} {stop_words.title() + ' ' if is_named else ''}stop words were removed, "
        f"which were {counts[is_stop].sum() / max(counts.sum(), 1):.0%} of the text."
    )
    return is_stop, note


def _spellings(word: Any) -> tuple:
    return (composed(word), composed(word.casefold())) if isinstance(word, str) else (word,)


def read_corpus(
    source: Any, stop_words: Any, tokenizer: Any, min_documents: int | None, max_share: float | None
) -> Corpus:
    """A corpus to fit. Only texts lose any words by default."""
    if tokenizer is not None and not callable(tokenizer):
        raise TypeError(f"tokenizer = {tokenizer!r}: give a function from a text to its words.")
    corpus = Corpus.of(source, tokenizer=tokenizer)
    size = len(corpus.index)
    has_texts = corpus.openings is not None
    is_out, note = _left_out(corpus, stop_words, has_texts)
    if note and isinstance(stop_words, str) and stop_words == "auto":
        warn(f"{note} To keep them, pass {option('stop_words', None)}.")
    filters = has_texts and size >= MIN_TEXTS_TO_FILTER
    least = count(
        "min_documents", (2 if filters else 1) if min_documents is None else min_documents
    )
    most = parameter(
        "max_share", (0.5 if filters else 1.0) if max_share is None else max_share, high=1 + 1e-9
    )
    if least > 1 or most < 1:
        pairs = np.unique(corpus.terms.astype(int) * size + corpus.documents)
        spread = np.bincount(pairs // size, minlength=len(is_out))
        is_odd = ((spread < least) | (spread > most * size)) & ~is_out
        note += (
            f" {is_odd.sum():,} words were left out for being in fewer than {least} "
            f"documents, or in over {most:.0%}."
        )
        is_out = is_out | is_odd
    kept = corpus.some(~is_out[corpus.terms])
    numbers = (np.cumsum(~is_out) - 1).astype(np.int32)
    vocabulary = corpus.vocabulary[~is_out] if is_out.any() else corpus.vocabulary
    return kept._replace(
        terms=numbers[kept.terms], vocabulary=vocabulary, note=note.strip(), tokenizer=tokenizer
    )
