"""Bayesian nonparametrics for NumPyro, built on completely random measures."""

from numpyro_levy import datasets, random
from numpyro_levy._checks import TruncationWarning
from numpyro_levy.analysis import plot
from numpyro_levy.analysis.clusters import cluster_counts, cluster_labels, cluster_probabilities
from numpyro_levy.analysis.density import (
    credible_band,
    posterior_cdf,
    posterior_density,
    posterior_quantiles,
)
from numpyro_levy.analysis.fit import fit_mixture
from numpyro_levy.analysis.intensity import posterior_intensity
from numpyro_levy.analysis.lifetimes import kaplan_meier
from numpyro_levy.analysis.partitions import best_clustering, coclustering
from numpyro_levy.analysis.prior_clusters import mass_for_clusters, prior_cluster_probabilities
from numpyro_levy.analysis.reports import summary, truncation_report
from numpyro_levy.datasets.reader import read_table
from numpyro_levy.distributions.bases import (
    BetaBinomialBase,
    GammaPoissonBase,
    NormalInverseGamma,
    NormalInverseWishart,
)
from numpyro_levy.distributions.ferguson_klass import FergusonKlass
from numpyro_levy.distributions.indian_buffet import BernoulliProcess, IndianBuffet
from numpyro_levy.distributions.mixture import InfiniteMixture
from numpyro_levy.distributions.point_processes import HawkesProcess, PoissonProcess, RenewalProcess
from numpyro_levy.distributions.poisson_field import PoissonField
from numpyro_levy.distributions.sticks import GEM, PitmanYorProcess, PoissonDirichlet
from numpyro_levy.distributions.survival import (
    BetaProcessSurvival,
    BetaStacySurvival,
    GammaProcessSurvival,
)
from numpyro_levy.distributions.truncated import TruncatedBeta, TruncatedExponential, TruncatedGamma
from numpyro_levy.distributions.truncated_normal import TruncatedMultivariateNormal
from numpyro_levy.handlers import moment_match
from numpyro_levy.infer.crm_gibbs import CRMGibbs
from numpyro_levy.infer.damien_walker import DamienWalker
from numpyro_levy.measures import (
    BetaProcess,
    CompoundPoissonProcess,
    GammaProcess,
    GeneralizedGammaProcess,
    InverseGaussianProcess,
    LevyMeasure,
    SimpleHomogeneousProcess,
    StableBetaProcess,
    StableProcess,
)
from numpyro_levy.primitives import crm
from numpyro_levy.truncation import (
    moment_gap,
    relative_error_index,
    tail_sum_bound,
    truncation_level,
)

__version__ = "0.1.0"

__all__ = [
    "BernoulliProcess",
    "BetaBinomialBase",
    "BetaProcess",
    "BetaProcessSurvival",
    "BetaStacySurvival",
    "CRMGibbs",
    "CompoundPoissonProcess",
    "DamienWalker",
    "FergusonKlass",
    "GEM",
    "GammaPoissonBase",
    "GammaProcess",
    "GammaProcessSurvival",
    "GeneralizedGammaProcess",
    "HawkesProcess",
    "IndianBuffet",
    "InfiniteMixture",
    "InverseGaussianProcess",
    "LevyMeasure",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "PitmanYorProcess",
    "PoissonDirichlet",
    "PoissonField",
    "PoissonProcess",
    "RenewalProcess",
    "SimpleHomogeneousProcess",
    "StableBetaProcess",
    "StableProcess",
    "TruncatedBeta",
    "TruncatedExponential",
    "TruncatedGamma",
    "TruncatedMultivariateNormal",
    "TruncationWarning",
    "best_clustering",
    "cluster_counts",
    "cluster_labels",
    "cluster_probabilities",
    "coclustering",
    "credible_band",
    "crm",
    "datasets",
    "fit_mixture",
    "kaplan_meier",
    "mass_for_clusters",
    "moment_gap",
    "moment_match",
    "plot",
    "posterior_cdf",
    "posterior_density",
    "posterior_intensity",
    "posterior_quantiles",
    "prior_cluster_probabilities",
    "random",
    "read_table",
    "relative_error_index",
    "summary",
    "tail_sum_bound",
    "truncation_level",
    "truncation_report",
]
