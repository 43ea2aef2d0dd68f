"""Sudden infant deaths in North Carolina's counties, given the non-white share of births."""

import common
import numpy as np

import numpyro_levy as nl


def main(args):
    if args.file:
        counts, exposure, *covariates = args.columns or [None, None]
        fit = nl.fit_areas(args.file, counts, exposure, covariates, **common.settings(args))
    else:
        table = nl.datasets.sids().eval("nonwhite = nonwhite_births_1974 / births_1974")
        fit = nl.fit_areas(
            table, "deaths_1974", "births_1974", ["nonwhite"], **common.settings(args)
        )
    for name, draws in fit.coefficients.items():
        print(f"Log rate ratio of {name}: {np.mean(draws):.2f} ± {np.std(draws):.2f}")
    print(fit.describe().nlargest(5, "risk").round(4).to_string())
    common.finish(args, fit.plot().figure, fit)


if __name__ == "__main__":
    columns = "in a GeoJSON file: the counts, the exposure and any covariates"
    common.run(main, common.parser(__doc__, "counties.png", 1000, columns))
