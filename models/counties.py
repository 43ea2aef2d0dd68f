"""Sudden infant deaths in North Carolina's counties, given the non-white share of births."""

import numpy as np

import numpyro_levy as nl


def main(script):
    if script.args.file:
        counts, exposure, *covariates = script.args.columns or [None, None]
        fit = nl.fit_areas(
            script.args.file, counts, exposure, covariates, **script.settings(num_samples=1000)
        )
    else:
        table = nl.datasets.sids().eval("nonwhite = nonwhite_births_1974 / births_1974")
        fit = nl.fit_areas(
            table, "deaths_1974", "births_1974", ["nonwhite"], **script.settings(num_samples=1000)
        )
    for name, draws in fit.coefficients.items():
        print(f"Log rate ratio of {name}: {np.mean(draws):.2f} ± {np.std(draws):.2f}")
    print(fit.describe().nlargest(5, "risk").round(4).to_string())
    script.save(fit, fit.plot())


if __name__ == "__main__":
    nl.Script(__doc__, "counties.png", "in a map: the counts, the exposure and any covariates").run(
        main
    )
