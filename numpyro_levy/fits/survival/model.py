"""The default models of lifetimes. To change one, copy this file and give it to `fit_model`."""

from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.distributions import HalfNormal, Normal

# The prior sd of a log hazard ratio, for each sd of a number and for each level of a factor.
PRIOR_SD = 3.0


def hazard_model(cox: Any, x: Any, axes: Any, scales: Any, groups: Any, num_groups: int) -> None:
    """`cox` is the `nl.CoxLikelihood` of the lifetimes, and `x` holds the covariates over their `scales`."""
    cox.observe("lifetimes", _log_risks(len(cox.events), x, axes, scales, groups, num_groups))


def inspection_model(
    baseline: Any, seen: Any, x: Any, axes: Any, scales: Any, groups: Any, num_groups: int
) -> None:
    """`baseline` is an `nl.GammaProcessSurvival`, and `seen` are the `nl.Inspections`."""
    (log_risks,) = _log_risks(1, x, axes, scales, groups, num_groups)
    baseline.observe("lifetimes", seen, log_relative_risk=log_risks)


def _log_risks(
    num_causes: int, x: Any, axes: Any, scales: Any, groups: Any, num_groups: int
) -> Any:
    log_risks = jnp.zeros((num_causes, len(x)))
    if x.shape[1]:
        # Along the covariates' principal axes the posterior is about uncorrelated, and the prior is the same.
        prior = Normal(0.0, PRIOR_SD).expand([len(log_risks), x.shape[1]]).to_event(2)
        standard = jnp.matmul(numpyro.sample("rotated", prior), axes.T, precision="highest")
        numpyro.deterministic("standardized", standard.ravel())
        numpyro.deterministic("coefficients", (standard / scales).ravel())
        log_risks += jnp.matmul(standard, x.T, precision="highest")
    if groups is not None:
        spread = numpyro.sample("frailty_sd", HalfNormal(1.0))
        numpyro.deterministic("frailty_variance", spread**2)
        with numpyro.plate("group", num_groups):
            frailty = numpyro.deterministic(
                "frailty", spread * numpyro.sample("standard_frailty", Normal())
            )
        log_risks += frailty[groups]
    return log_risks
