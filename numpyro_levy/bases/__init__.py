"""Conjugate base measures."""

from numpyro_levy.bases.categorical import DirichletCategoricalBase
from numpyro_levy.bases.counts import BetaBinomialBase, GammaPoissonBase
from numpyro_levy.bases.normal_inverse_gamma import NormalInverseGamma
from numpyro_levy.bases.normal_inverse_wishart import NormalInverseWishart
from numpyro_levy.bases.product import ProductBase
from numpyro_levy.bases.regression import RegressionBase

__all__ = [
    "BetaBinomialBase",
    "DirichletCategoricalBase",
    "GammaPoissonBase",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "ProductBase",
    "RegressionBase",
]
