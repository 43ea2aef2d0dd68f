"""Neutral-to-the-right priors on survival curves."""

from numpyro_levy.survival.priors import (
    BetaProcessSurvival,
    BetaStacySurvival,
    GammaProcessSurvival,
)

__all__ = ["BetaProcessSurvival", "BetaStacySurvival", "GammaProcessSurvival"]
