"""What a report says of each fit's model and sampler."""

from typing import NamedTuple


class Method(NamedTuple):
    title: str
    model: str
    reference: str


METHODS = {
    "fit_model": Method(
        "A fitted model",
        "The model and its priors are those of the NumPyro program. Random measures have Gibbs moves "
        "where those apply, and other continuous parameters have slice sampling or NUTS.",
        "Gelman and others (2013), Bayesian Data Analysis",
    ),
    "fit_mixture": Method(
        "Clusters",
        "The rows follow an infinite mixture, with a normalised generalised gamma prior on its weights "
        "that is by default a Dirichlet process. Within a cluster the transformed numbers are normal and "
        "the categories are independent, under conjugate priors. It is fitted by Gibbs sampling.",
        "Müller, Erkanli and West (1996), Bayesian curve fitting using multivariate normal mixtures",
    ),
    "fit_survival": Method(
        "Survival",
        "This is a proportional hazards model, with a gamma process prior on each baseline hazard and "
        "wide normal priors on the standardised coefficients. Exact times enter through Cox's partial "
        "likelihood with Efron's rule for ties, and intervals through the full likelihood. Coefficients "
        "are drawn by Markov chain Monte Carlo.",
        "Kalbfleisch (1978), Non-parametric Bayesian analysis of survival time data",
    ),
    "fit_species": Method(
        "Species",
        "Presences follow an Indian buffet process with an effort for each site, and abundances are Poisson "
        "counts of a generalised gamma process. The prior's parameters are learned by Markov chain Monte "
        "Carlo.",
        "Ghilotti, Camerlenghi and Rigon (2024), arXiv 2408.15806",
    ),
    "fit_field": Method(
        "Intensity",
        "The points are a Poisson process, whose intensity is a gamma random measure smoothed by normal "
        "kernels. It is fitted by Markov chain Monte Carlo.",
        "Wolpert and Ickstadt (1998), Poisson/gamma random field models for spatial statistics",
    ),
    "fit_regimes": Method(
        "Regimes",
        "This is a sticky hidden Markov model with a hierarchical Dirichlet process prior on its "
        "transitions, so the number of regimes is learned. It is fitted by blocked Gibbs sampling.",
        "Fox, Sudderth, Jordan and Willsky (2011), Bayesian nonparametric inference of switching dynamic "
        "linear models",
    ),
    "fit_topics": Method(
        "Topics",
        "The words follow a hierarchical Dirichlet process, with a Dirichlet prior on each topic's words, "
        "so the number of topics is learned. It is fitted by collapsed Gibbs sampling.",
        "Teh, Jordan, Beal and Blei (2006), Hierarchical Dirichlet processes",
    ),
    "fit_graph": Method(
        "A network",
        "Edges are Poisson counts with the product of their nodes' weights as the rate. The weights have a "
        "generalised gamma process prior whose parameters are learned, by Markov chain Monte Carlo.",
        "Caron and Fox (2017), Sparse graphs using exchangeable random measures",
    ),
    "fit_factors": Method(
        "Factors",
        "Each column is an increasing function of a normal variable, which is linear in independent "
        "factors. An Indian buffet process prior decides which loadings are not 0. It is fitted by Gibbs "
        "sampling, with births and deaths of factors.",
        "Knowles and Ghahramani (2011), Nonparametric Bayesian sparse factor models",
    ),
    "fit_areas": Method(
        "Rates by area",
        "Each count is Poisson, with a mean in proportion to the exposure. Its rate has a smooth part from "
        "a gamma random field, a gamma factor of the area's own, and any covariates. It is fitted by "
        "Metropolis-within-Gibbs sampling.",
        "Best, Ickstadt and Wolpert (2000), Spatial Poisson regression for health and exposure data",
    ),
}
