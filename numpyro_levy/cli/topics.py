"""Topics of a file with a column of text, or with a column of counts for each word."""

import argparse
from typing import Any

from numpyro_levy.cli.inputs import choose_columns, find_column, open_sheet
from numpyro_levy.cli.options import add_output, add_shared, settings
from numpyro_levy.cli.outputs import show
from numpyro_levy.fits.topics.fit import fit_topics


def add_options(options: argparse.ArgumentParser) -> None:
    add_shared(options, "topics.png", "the words' columns of counts (default: all with numbers)")
    options.add_argument(
        "--text", metavar="NAME", help="the column of text (default: the wordiest)"
    )
    add_output(options, "the table with each document's proportions", "topics")


def _documents(args: argparse.Namespace, table: Any) -> Any:
    if args.text:
        return table[find_column(table, args.text)].astype("string")
    table = choose_columns(table, args.columns, None)
    counts, texts = (
        table.select_dtypes("number"),
        table.select_dtypes(exclude="number").astype("string"),
    )
    words = {name: text.str.count(r"\S+").sum() for name, text in texts.items()}
    # Titles beside a matrix of counts are no corpus, and a year beside the texts is no count.
    if not words or max(words.values()) < counts.size:
        return counts.fillna(0)
    name = max(words, key=words.__getitem__)
    print(f'The texts are in the column "{name}". To choose another, use --text.')
    return texts[name]


def main(args: argparse.Namespace) -> None:
    sheet = open_sheet(args)
    show(args, fit_topics(_documents(args, sheet.table), **settings(args)), sheet)
