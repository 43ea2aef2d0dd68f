"""Bayesian nonparametrics for NumPyro, built on completely random measures."""

from numpyro_levy import datasets, plot, random
from numpyro_levy._checks import TruncationWarning
from numpyro_levy.bases import (
    BetaBinomialBase,
    DirichletCategoricalBase,
    GammaPoissonBase,
    NormalInverseGamma,
    NormalInverseWishart,
    ProductBase,
    RegressionBase,
)
from numpyro_levy.bases.lagged import LaggedBase
from numpyro_levy.bases.shared import CategoryShifts, SharedCovariance
from numpyro_levy.core.bands import credible_band
from numpyro_levy.core.crm import crm
from numpyro_levy.core.draw import draw
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.core.truncation_report import truncation_report
from numpyro_levy.distributions.ferguson_klass import FergusonKlass
from numpyro_levy.distributions.point_processes import HawkesProcess, PoissonProcess, RenewalProcess
from numpyro_levy.distributions.sticks import GEM, PitmanYorProcess, PoissonDirichlet
from numpyro_levy.distributions.truncated import TruncatedBeta, TruncatedExponential, TruncatedGamma
from numpyro_levy.distributions.truncated_normal import TruncatedMultivariateNormal
from numpyro_levy.features import blocks as _feature_moves
from numpyro_levy.features.cut_normal import CutNormal
from numpyro_levy.features.indian_buffet import BernoulliProcess, IndianBuffet
from numpyro_levy.features.seen_species import SeenSpecies
from numpyro_levy.features.summed import LatentFeatures
from numpyro_levy.fields import block as _field_moves
from numpyro_levy.fields.areas import Areas
from numpyro_levy.fields.intensity import posterior_intensity
from numpyro_levy.fields.poisson_field import PoissonField
from numpyro_levy.files.reader import read_table
from numpyro_levy.graphs import block as _graph_moves
from numpyro_levy.graphs import community_block as _community_moves
from numpyro_levy.graphs.bipartite import BipartiteGraph
from numpyro_levy.graphs.communities import CommunityGraph
from numpyro_levy.graphs.sparse_graph import SparseGraph
from numpyro_levy.graphs.totals import graph_measure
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
from numpyro_levy.mixtures import drawn as _draw_moves
from numpyro_levy.mixtures import offer as _mixture_moves
from numpyro_levy.mixtures.clusters import (
    cluster_counts,
    cluster_labels,
    cluster_probabilities,
    group_weights,
)
from numpyro_levy.mixtures.density import (
    posterior_cdf,
    posterior_density,
    posterior_group_density,
    posterior_mean,
    posterior_quantiles,
)
from numpyro_levy.mixtures.mixture import InfiniteMixture
from numpyro_levy.mixtures.partitions import best_clustering, coclustering
from numpyro_levy.mixtures.prior_clusters import mass_for_clusters, prior_cluster_probabilities
from numpyro_levy.mixtures.summary import summary
from numpyro_levy.sequences import block as _sequence_moves
from numpyro_levy.sequences.hmm import InfiniteHMM
from numpyro_levy.sequences.segmentation import segmentation
from numpyro_levy.sequences.transitions import transitions
from numpyro_levy.survival import (
    BetaProcessSurvival,
    BetaStacySurvival,
    GammaProcessSurvival,
)
from numpyro_levy.survival.cox import CoxLikelihood
from numpyro_levy.survival.inspections import Inspections
from numpyro_levy.survival.lifetimes import kaplan_meier
from numpyro_levy.truncation import (
    moment_gap,
    relative_error_index,
    tail_sum_bound,
    truncation_level,
)

# The ready models are written in the names above, as a user's are, so the fits come last.
# isort: split
from numpyro_levy.cli.script import Script
from numpyro_levy.fits.areas.fit import fit_areas
from numpyro_levy.fits.factors.fit import fit_factors
from numpyro_levy.fits.field.fit import fit_field
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.graph.fit import fit_graph
from numpyro_levy.fits.loading import load_fit
from numpyro_levy.fits.own.fit import fit_model
from numpyro_levy.fits.regimes.fit import fit_regimes
from numpyro_levy.fits.species.fit import fit_species
from numpyro_levy.fits.survival.fit import fit_survival
from numpyro_levy.fits.table.data import EncodedTable
from numpyro_levy.fits.table.fit import fit_mixture
from numpyro_levy.fits.topics.fit import fit_topics

__version__ = "0.5.0"
# Importing these registers their moves with the engine.
_SAMPLERS = (
    _community_moves,
    _draw_moves,
    _feature_moves,
    _field_moves,
    _graph_moves,
    _mixture_moves,
    _sequence_moves,
)

__all__ = [
    "Areas",
    "BernoulliProcess",
    "BetaBinomialBase",
    "BetaProcess",
    "BetaProcessSurvival",
    "BetaStacySurvival",
    "BipartiteGraph",
    "CRMGibbs",
    "CategoryShifts",
    "CommunityGraph",
    "CompoundPoissonProcess",
    "CoxLikelihood",
    "CutNormal",
    "DamienWalker",
    "DirichletCategoricalBase",
    "EncodedTable",
    "FergusonKlass",
    "Fit",
    "GEM",
    "GammaPoissonBase",
    "GammaProcess",
    "GammaProcessSurvival",
    "GeneralizedGammaProcess",
    "HawkesProcess",
    "IndianBuffet",
    "InfiniteHMM",
    "InfiniteMixture",
    "Inspections",
    "InverseGaussianProcess",
    "LaggedBase",
    "LatentFeatures",
    "LevyMeasure",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "PitmanYorProcess",
    "PoissonDirichlet",
    "PoissonField",
    "PoissonProcess",
    "ProductBase",
    "RegressionBase",
    "RenewalProcess",
    "Script",
    "SeenSpecies",
    "SharedCovariance",
    "SimpleHomogeneousProcess",
    "SparseGraph",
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
    "draw",
    "fit_areas",
    "fit_factors",
    "fit_field",
    "fit_graph",
    "fit_mixture",
    "fit_model",
    "fit_regimes",
    "fit_species",
    "fit_survival",
    "fit_topics",
    "graph_measure",
    "group_weights",
    "kaplan_meier",
    "load_fit",
    "mass_for_clusters",
    "moment_gap",
    "moment_match",
    "plot",
    "posterior_cdf",
    "posterior_density",
    "posterior_group_density",
    "posterior_intensity",
    "posterior_mean",
    "posterior_quantiles",
    "prior_cluster_probabilities",
    "random",
    "read_table",
    "relative_error_index",
    "segmentation",
    "summary",
    "tail_sum_bound",
    "transitions",
    "truncation_level",
    "truncation_report",
]


def __getattr__(name: str) -> type:
    """The estimator is imported on first use and is not in `__all__`, since scikit-learn is optional."""
    if name != "InfiniteMixtureEstimator":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from numpyro_levy.fits.table.estimator import InfiniteMixtureEstimator
    except ModuleNotFoundError as error:
        raise ImportError(
            'InfiniteMixtureEstimator needs scikit-learn: pip install "numpyro-levy[sklearn]".'
        ) from error
    return InfiniteMixtureEstimator
