"""The topics of the chapters of Jane Austen's six novels."""

import numpyro_levy as nl


def main(script):
    table = script.table(nl.datasets.austen())
    documents = table.iloc[:, 0] if table.shape[1] == 1 else table
    fit = nl.fit_topics(documents, **script.settings(num_samples=40, num_warmup=110))
    print(fit.top_words(7).head(20).to_string(), fit.summary().round(3), sep="\n\n")
    script.save(fit, fit.plot())


if __name__ == "__main__":
    nl.Script(__doc__, "austen.png", "one column of text, or the words' counts").run(main)
