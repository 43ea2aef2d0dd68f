"""Conjugate base measures."""

from numpyro_levy.distributions.bases.conjugate import ConjugateBase
from numpyro_levy.distributions.bases.counts import BetaBinomialBase, GammaPoissonBase
from numpyro_levy.distributions.bases.normal_inverse_gamma import NormalInverseGamma
from numpyro_levy.distributions.bases.normal_inverse_wishart import NormalInverseWishart

__all__ = [
    "BetaBinomialBase",
    "ConjugateBase",
    "GammaPoissonBase",
    "NormalInverseGamma",
    "NormalInverseWishart",
]
