"""`fit_survival` beside R's survival package."""

import tempfile

import numpy as np
import pandas as pd
from timing import Clock, Row, run_r, unit

import numpyro_levy as nl


def in_r(table, program):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name, index=False)
        return run_r("survival", f"d <- read.csv('{file.name}'); cat(signif(c({program}), 3))")


def simulated(size, stratum):
    random = np.random.default_rng(0)
    x, z, own = np.arange(size) % 2, random.normal(size=size), np.arange(size) // stratum
    times = random.exponential(size=size) / np.exp(
        0.7 * x + 0.3 * z + random.normal(size=size)[own]
    )
    return pd.DataFrame({"t": np.minimum(times, 3), "e": (times < 3) * 1, "x": x, "z": z, "s": own})


def survival(_):
    seconds = unit()
    for size, stratum in ((1000, 1000), (2000, 2), (10_000, 20)):
        table = simulated(size, stratum)
        with Clock() as clock:
            fit = nl.fit_survival(table, "t", "e", ["x", "z"], strata="s")
            fit.sample_survival(table[:2], [1.0, 2.0])
        cox = in_r(table, "summary(coxph(Surv(t, e) ~ x + z + strata(s), d))$coef[1, c(1, 3)]")
        ours = f"{fit.coefficients.x.mean():.3f} {fit.coefficients.x.std():.3f}"
        yield Row(
            f"{size:,} subjects in strata of {stratum:,}: effect and error",
            f"{ours}; R {cox}; {clock.in_units(seconds)}",
        )

    table = nl.datasets.mgus()
    censored, *causes = sorted(set(table.outcome))
    fit = nl.fit_survival(table, "months", "outcome", censored=censored)
    ours = np.ravel([fit.incidence(table[:1], [120, 240], cause) for cause in causes]).round(4)
    theirs = in_r(
        table, "summary(survfit(Surv(months, factor(outcome)) ~ 1, d), c(120, 240))$pstate[, 2:3]"
    )
    yield Row(
        f"MGUS: incidence of {' and of '.join(causes)} at 120 and 240 months", f"{ours}; R {theirs}"
    )

    table = nl.datasets.kidney()
    sex = nl.fit_survival(table, "time", "status", ["age", "sex"], frailty="id").coefficients.sex
    model = "coxph(Surv(time, status) ~ age + sex + frailty(id, dist = 'gauss'), d)"
    yield Row(
        "Kidney with a frailty: sex and its error",
        f"{sex.mean():.2f} {sex.std():.2f}; R {in_r(table, f'summary({model})$coef[2, 1:2]')}",
    )
