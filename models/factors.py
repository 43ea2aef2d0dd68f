"""Five personality traits, and some smaller factors, from 25 answers."""

import common

import numpyro_levy as nl


def main(args):
    fit = nl.fit_factors(
        common.read_columns(args, nl.datasets.bfi(), None), **common.settings(args)
    )
    print(fit.describe().round(3).to_string())
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    options = common.parser(__doc__, "factors.png", 100, "the columns to fit")
    options.set_defaults(needs_float64=False)  # The fit standardises them.
    common.run(main, options)
