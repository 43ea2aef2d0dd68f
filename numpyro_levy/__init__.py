"""Bayesian nonparametrics for NumPyro, built on completely random measures."""

from numpyro_levy import datasets, random
from numpyro_levy._checks import TruncationWarning
from numpyro_levy.analysis.density import *
from numpyro_levy.distributions.bases import *
from numpyro_levy.distributions.ferguson_klass import FergusonKlass
from numpyro_levy.distributions.mixture import InfiniteMixture
from numpyro_levy.distributions.sticks import *
from numpyro_levy.handlers import moment_match
from numpyro_levy.infer.crm_gibbs import CRMGibbs
from numpyro_levy.measures import *
from numpyro_levy.primitives import crm
from numpyro_levy.truncation import *
