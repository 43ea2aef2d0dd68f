"""The default model of a corpus. To change it, copy this file and give `topic_model` to `fit_model`."""

from typing import Any

import numpy as np
import numpyro
from numpyro.distributions import Gamma, LogNormal

import numpyro_levy as nl


@nl.moment_match(tolerance=0.01)
def topic_model(
    documents: Any, terms: Any, shape: tuple[int, int], truncation: int | None = None
) -> None:
    """The hierarchical Dirichlet process, with a prior on each of its three concentrations."""
    evenness = numpyro.sample("word_concentration", LogNormal(np.log(0.03), 1.5))
    # Under a vaguer prior, a large corpus spends hundreds of topics on a few words each.
    root_mass = numpyro.sample("topic_mass", Gamma(20.0, 20.0))
    document_mass = numpyro.sample("document_mass", LogNormal(np.log(5.0), 1.5))
    base = nl.DirichletCategoricalBase(evenness * np.ones(shape[1]), validate_args=False)
    g0 = nl.crm("g0", nl.GammaProcess(root_mass), base, truncation)
    with numpyro.plate("document", shape[0]):
        g = nl.crm("g", nl.GammaProcess(document_mass), g0)
    numpyro.sample("word", nl.InfiniteMixture(g[documents]), obs=terms)
