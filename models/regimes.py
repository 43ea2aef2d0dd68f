"""Calm and stormy regimes in the daily returns of the S&P 500."""

import numpyro_levy as nl


def main(script):
    table = script.table(nl.datasets.sp500())
    # A sticky infinite hidden Markov model. See docs/regimes.md to write one of your own.
    fit = nl.fit_regimes(table, lags=script.args.lags, **script.settings(num_samples=200))
    print(fit.describe_regimes().round(3), fit.forecast(5).round(3), sep="\n\n")
    script.save(fit, fit.plot())


if __name__ == "__main__":
    script = nl.Script(__doc__, "regimes.png", "the series, with their rows in order of time")
    script.add_argument("--lags", type=int, default=0, help="the order of each autoregression")
    script.run(main)
