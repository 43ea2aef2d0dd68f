"""Remission in the two arms of the Gehan trial: a hazard ratio, and a curve for each arm."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl


def process(times, events):
    """An exponential guess at the data's scale, which counts like a tenth of a patient."""
    return nl.GammaProcessSurvival(
        dist.Exponential(max(events.sum(), 1) / times.sum()), concentration=0.1
    )


def model(times, events, in_second_arm):
    log_ratio = numpyro.sample("log_hazard_ratio", dist.Normal(0.0, 3.0))
    process(times, events).observe(
        "lifetimes", times, events, log_relative_risk=log_ratio * (in_second_arm - 0.5)
    )


def main(script):
    table = script.table(nl.datasets.gehan(), 3)
    (times, events), groups = script.numbers(table.iloc[:, :2]).T, table.iloc[:, 2]
    arms = list(groups.unique())
    if len(arms) != 2 or groups.isna().any():
        raise ValueError(f'column "{groups.name}" must name two groups in all, not {arms[:5]}.')
    grid, ax = np.linspace(0, times.max(), 300), None
    for arm, key in zip(arms, jax.random.split(jax.random.key(script.args.seed)), strict=True):
        rows = (groups == arm).to_numpy()
        curves = (
            process(times, events)
            .condition(times[rows], events[rows])
            .sample_survival(key, grid, (2000,))
        )
        ax = nl.plot.survival(
            grid, curves, nl.kaplan_meier(times[rows], events[rows]), label=str(arm), ax=ax
        )
        print(f"{arm}: mean time up to {grid[-1]:g} is {np.trapezoid(curves, grid).mean():.3g}")

    fit = nl.fit_model(
        model,
        times,
        events,
        (groups == arms[1]).to_numpy(),
        **script.settings(num_chains=2, num_samples=500),
    )
    ratio = np.exp(fit.samples["log_hazard_ratio"])
    print(fit.summary().round(3))
    print(
        "Hazard ratio of {} to {}: {:.2f} (95%: {:.2f} to {:.2f})".format(
            *arms[::-1], np.median(ratio), *nl.credible_band(ratio)
        )
    )
    ax.set_xlabel(table.columns[0])
    script.save(fit, ax)


if __name__ == "__main__":
    nl.Script(
        __doc__, "remission.png", "the time, 1 for an event or 0 if censored, and the group"
    ).run(main)
