"""Weights that follow a covariate, beside fixed weights and beside a joint fit of the table."""

import warnings

import dose
import numpy as np
import numpyro
from numpyro.infer import MCMC, log_likelihood
from real_tables import log_mean, split
from timing import KEY, Clock, Row, compared, ess, timed_step, unit, with_error

import numpyro_levy as nl

NUMBERS = {"x": "number", "y": "number"}


@nl.moment_match(tolerance=0.01)
def fixed(x, response):
    g = nl.crm("g", nl.GammaProcess(1.0), dose.LINE)
    line = np.column_stack([np.ones(len(x)), x - 0.5])
    numpyro.sample("response", nl.InfiniteMixture(g, covariates=line), obs=response)


def draws(model, x, y, size, thinning):
    mcmc = MCMC(
        nl.CRMGibbs(model), num_warmup=500, num_samples=size, thinning=thinning, progress_bar=False
    )
    mcmc.run(KEY, x, y)
    return mcmc.get_samples()


def held_out(args):
    """Whole days and ties are spread over their interval, so that no model can gain by spikes."""
    warnings.simplefilter("ignore")
    for name, table in {
        "motorcycle": nl.datasets.mcycle(),
        "births": compared(args, "dde"),
    }.items():
        x, y = table.to_numpy().T
        y = y + (name == "births") * np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
        x, y, found = (x - x.min()) / np.ptp(x), (y - y.mean()) / y.std(), []
        for seed in range(args.splits or 5):
            train, test = split(len(y), seed)
            scores = [
                log_mean(
                    log_likelihood(
                        model, draws(model, x[train], y[train], 1500, 5), x[test], y[test]
                    )["response"]
                )
                for model in (dose.model, fixed)
            ]
            joint = nl.fit_mixture({"x": x[train], "y": y[train]}, seed, types=NUMBERS, budget=1)
            both, alone = (
                joint.log_density({"x": x[test], "y": z}) for z in (y[test], np.nan * y[test])
            )
            found.append([scores[0] - scores[1], scores[0] - log_mean(both - alone)])
        gains = map(with_error, np.transpose(found))
        yield Row(
            f"Held-out conditional log density, {name}",
            "{} above fixed weights, {} above the joint fit".format(*gains),
        )


def births(args):
    (x, y), seconds = compared(args, "dde").to_numpy().T, unit()
    with Clock() as clock:
        samples = draws(dose.model, (x - x.min()) / np.ptp(x), (y - y.mean()) / y.std(), 10_000, 5)
        new = (np.array([12, 50, 100]) - x.min()) / np.ptp(x)
        chances = np.asarray(
            nl.posterior_cdf(dose.model, samples, [(259 - y.mean()) / y.std()], new)
        )[:, 0]
    result = f"{chances.mean(0).round(3)}; {ess(chances[None]).round()} effective; {clock.in_units(seconds)}"
    yield Row("The chance of fewer than 259 days at DDE 12, 50 and 100", result)


def sweeps(args):
    x, y = compared(args, "dde").to_numpy().T
    for times in (1, 10, 40):
        rows = np.tile([(x - x.min()) / np.ptp(x), (y - y.mean()) / y.std()], times)
        kernel = nl.CRMGibbs(lambda rows=rows: dose.model(*rows))
        each = 1e6 * timed_step(kernel, warmup=30, steps=20).seconds / rows.shape[1]
        yield Row(f"A reweighted sweep of {rows.shape[1]:,} rows", f"{each:.1f} µs a row")
