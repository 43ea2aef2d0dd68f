"""Survival from failures that were found between two visits, with a curve for each arm."""

import numpy as np
import pandas as pd

import numpyro_levy as nl


def turbine_wheels():
    """Each wheel was inspected once. A cracked one failed before then, and a sound one fails later."""
    table = nl.datasets.turbine()
    cracked = pd.DataFrame({"lower": 0.0, "upper": table.hours, "wheels": table.failed})
    sound = pd.DataFrame({"lower": table.hours, "wheels": table.inspected - table.failed})
    return pd.concat([cracked, sound], ignore_index=True)


def show(name, draws):
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
    print(f"{name}: {np.median(draws):.3g} (95%: {low:.3g} to {high:.3g})")


def main(script):
    table = script.table(nl.datasets.cosmesis(), 3)
    lower, upper, arm = table.columns
    fit = nl.fit_survival(table, lower, upper=upper, strata=arm, **script.settings(num_samples=500))
    arms, horizon = table[[arm]].drop_duplicates(), table[lower].max()
    lives = fit.restricted_mean(arms, horizon)
    for name, own in zip(arms[arm][1:], lives.T[1:], strict=True):
        show(f"Mean time up to {horizon:g}, {name} less {arms[arm].iloc[0]}", own - lives[:, 0])
    if not script.args.file:
        wheels = turbine_wheels()
        other = nl.fit_survival(
            wheels, "lower", upper="upper", weights="wheels", **script.settings(num_samples=500)
        )
        show(
            "Hundreds of hours by which 10% of turbine wheels crack",
            other.life_quantile(wheels[:1], 0.1),
        )
    script.save(fit, fit.plot())


if __name__ == "__main__":
    nl.Script(
        __doc__,
        "inspections.png",
        "the last sound time, the first failed time or nothing, and the arm",
    ).run(main)
