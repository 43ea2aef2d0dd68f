"""Calm and stormy regimes in the daily returns of the S&P 500."""

import common

import numpyro_levy as nl


def main(args):
    table = common.read_columns(args, nl.datasets.sp500(), None)
    # A sticky infinite hidden Markov model. See docs/regimes.md to write one of your own.
    fit = nl.fit_regimes(table, lags=args.lags, **common.settings(args))
    print(fit.describe_regimes().round(3), fit.forecast(5).round(3), sep="\n\n")
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    options = common.parser(
        __doc__, "regimes.png", 200, "the series, with their rows in order of time"
    )
    options.add_argument("--lags", type=int, default=0, help="the order of each autoregression")
    common.run(main, options)
