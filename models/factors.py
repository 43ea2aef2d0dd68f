"""Five personality traits, and some smaller factors, from 25 answers."""

import numpyro_levy as nl


def main(script):
    fit = nl.fit_factors(script.table(nl.datasets.bfi()), **script.settings(num_samples=100))
    print(fit.describe().round(3).to_string())
    script.save(fit, fit.plot())


if __name__ == "__main__":
    nl.Script(__doc__, "factors.png", "the columns to fit").run(main)
