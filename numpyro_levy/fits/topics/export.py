"""A fit of topics in ArviZ's terms."""

from typing import Any

import numpy as np

from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.family import Export
from numpyro_levy.fits.topics.result import TopicFit
from numpyro_levy.infer.diagnostics import Draws


def axes(fit: TopicFit) -> Axes:
    dims: dict[str, list[Any]] = {name: ["observation"] for name in ("word", "topic")}
    dims |= {
        "g0_atoms": ["g0_atom", "term"],
        "g_log_jumps": ["document", "g0_jump"],
        "g_total_mass": ["document"],
    }
    return Axes(dims, {"term": fit.vocabulary, "document": fit._corpus.index})


def log_likelihood(fit: TopicFit) -> Draws:
    return {
        "word": np.array(
            [draw.log_given_others() for draw in fit._each_of(fit.samples)], np.float32
        )
    }


def replicates(fit: TopicFit, samples: Draws) -> Draws:
    if "topic" not in samples:  # The prior's draws hold the topics themselves.
        return fit._simulator.replicates(samples)
    random = np.random.default_rng(0)
    return {
        "word": np.array(
            [x.new_terms(random, fit._corpus.documents) for x in fit._each_of(samples)]
        )
    }


EXPORT = Export(axes, lambda fit: {"word": fit._corpus.terms}, log_likelihood, replicates)
