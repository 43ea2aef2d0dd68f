"""Lévy measures as pytrees."""

from numpyro_levy.measures.base import LevyMeasure
from numpyro_levy.measures.compound_poisson import CompoundPoissonProcess
from numpyro_levy.measures.generalized_gamma import (
    GammaProcess,
    GeneralizedGammaProcess,
    InverseGaussianProcess,
    StableProcess,
)
from numpyro_levy.measures.simple_homogeneous import SimpleHomogeneousProcess
from numpyro_levy.measures.stable_beta import BetaProcess, StableBetaProcess

__all__ = [
    "BetaProcess",
    "CompoundPoissonProcess",
    "GammaProcess",
    "GeneralizedGammaProcess",
    "InverseGaussianProcess",
    "LevyMeasure",
    "SimpleHomogeneousProcess",
    "StableBetaProcess",
    "StableProcess",
]
