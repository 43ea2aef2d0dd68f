"""The topics of the chapters of Jane Austen's six novels."""

import common

import numpyro_levy as nl


def main(args):
    table = common.read_columns(args, nl.datasets.austen(), None)
    documents = table.iloc[:, 0] if table.shape[1] == 1 else table
    fit = nl.fit_topics(documents, **common.settings(args, num_warmup=110))
    print(fit.top_words(7).head(20).to_string(), fit.summary().round(3), sep="\n\n")
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    common.run(
        main, common.parser(__doc__, "austen.png", 40, "one column of text, or the words' counts")
    )
