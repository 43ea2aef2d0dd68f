"""Topics of a file with a column of text, or with a column of counts for each word."""

import argparse
from typing import Any

from numpyro_levy._messages import note
from numpyro_levy.cli.inputs import choose_columns, find_column, open_sheet, with_row_names
from numpyro_levy.cli.options import add_id, add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.files.cells import IDENTIFIER_NAME
from numpyro_levy.files.formats import as_matrix
from numpyro_levy.fits.topics.fit import fit_topics
from numpyro_levy.preprocess.words import tokens_of

# Texts with fewer words than this are titles. Beside numbers that are often 0, longer ones are too.
TITLE_WORDS = {False: 5, True: 20}
SHOWN_TOPICS = 12


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "topics.png", "the words' columns of counts (default: all with numbers)")
    options.add_argument(
        "--text", metavar="NAME", help="the column of text (default: the wordiest)"
    )
    options.add_argument(
        "--stop-words",
        nargs="+",
        default=["auto"],
        metavar="WORD",
        help='a language, "none", or several words (default: by the language)',
    )
    options.add_argument("--min-documents", type=int, metavar="N", help="leave out rarer words")
    options.add_argument(
        "--max-share", type=float, metavar="SHARE", help="leave out commoner words"
    )
    options.add_argument(
        "--merge", type=int, metavar="N", help="join similar topics until there are N"
    )
    options.add_argument(
        "--by", metavar="NAME", help="print the topics' prevalence in this column's groups"
    )
    add_id(options)
    add_output(options, "the table with each document's proportions", "topics")


def _counts(table: Any) -> Any:
    """The columns of numbers, less those that name the rows."""
    counts = table.select_dtypes("number")
    first = table.columns[0]
    is_unnamed = first == "column_1" and "column_2" not in table
    ids = [x for x in counts if IDENTIFIER_NAME.search(x) or (x == first and is_unnamed)]
    ids = [name for name in ids if counts[name].is_unique]
    for name in ids:
        note(f'"{name}" is read as the names of the documents, and not as a word.')
    return counts.drop(columns=ids).fillna(0)


def documents_in(args: argparse.Namespace, table: Any) -> Any:
    if args.text:
        return _texts(table[find_column(table, args.text)])
    if "shape" in table.attrs:
        return as_matrix(table)
    table = choose_columns(table, args.columns, None)
    texts = {name: _texts(x) for name, x in table.select_dtypes(exclude="number").items()}
    words = {name: x.head(200).map(tokens_of).map(len).mean() for name, x in texts.items()}
    name = max(words, key=words.__getitem__, default=None)
    counts = table.select_dtypes("number")
    # Titles beside a matrix of counts are no corpus, and ratings beside the texts are no counts.
    is_sparse = counts.size and (counts.fillna(0) == 0).to_numpy().mean() > 0.2
    if name is None or words[name] < min(counts.shape[1], TITLE_WORDS[bool(is_sparse)]):
        if name is not None:
            note(
                "The columns of numbers count the words.", f'To use "{name}" instead, pass --text.'
            )
        return counts.fillna(0) if args.columns else _counts(table)
    note(f'The texts are in the column "{name}".', "To choose another, pass --text.", warns=False)
    return texts[name]


def _texts(column: Any) -> Any:
    """JSON and Parquet can also hold lists of tokens."""
    return column.map(lambda x: x if hasattr(x, "__len__") else "").astype(object)


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    first, *others = args.stop_words
    by = args.by and find_column(sheet.table, args.by)
    stop_words = (
        args.stop_words if others else None if first.casefold() == "none" else first.casefold()
    )
    own = {"min_documents": args.min_documents, "max_share": args.max_share} | settings(args)
    table = sheet.table.drop(columns=find_column(sheet.table, args.id)) if args.id else sheet.table
    documents = documents_in(args, table)
    if "shape" not in table.attrs:
        documents = with_row_names(args, sheet, documents)
    fit = fit_topics(documents, stop_words=stop_words, **own)
    fit = fit.merge(min(args.merge, len(fit.shares))) if args.merge else fit
    show(args, fit, None if "shape" in sheet.table.attrs else sheet)
    if by:
        print(
            fit.prevalence(sheet.table[by].to_numpy())
            .rename_axis(by)
            .iloc[:, :SHOWN_TOPICS]
            .to_string(float_format="{:.3f}".format)
        )
