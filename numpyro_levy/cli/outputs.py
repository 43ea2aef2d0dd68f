"""Running a sampler, and writing its plot, its draws and a table."""

import argparse
import sys
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_levy._arrays import thinned
from numpyro_levy._arviz import import_arviz
from numpyro_levy._files import whole_or_nothing
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.storage import write_groups


def sample(kernel: Any, args: argparse.Namespace, *data: Any, warmup: int = 500) -> MCMC:
    sizes = {"num_warmup": min(warmup, 2 * args.draws), "num_samples": args.draws, "num_chains": 2}
    mcmc = MCMC(kernel, chain_method="sequential", progress_bar=sys.stderr.isatty(), **sizes)
    mcmc.run(jax.random.key(args.seed), *data)
    return mcmc


def some_draws(mcmc: MCMC, count: int) -> dict[str, Any]:
    return {name: thinned(np.asarray(value), count) for name, value in mcmc.get_samples().items()}


def save(args: argparse.Namespace, draws: Fit | MCMC, log_likelihood: bool = False) -> None:
    """A command calls it first, so that no later fault can lose the fit."""
    if not args.save:
        return
    if isinstance(draws, Fit):
        draws.save(args.save)
    else:
        found = import_arviz().from_numpyro(draws, log_likelihood=log_likelihood)
        names = found.children if hasattr(found, "children") else found.groups()
        write_groups({name: getattr(x := found[name], "dataset", x) for name in names}, args.save)
    print(f"Saved {args.save}")


def save_plot(args: argparse.Namespace, figure: Any) -> None:
    with whole_or_nothing(args.plot, ".png") as path:
        figure.savefig(path, dpi=130)
    print(f"Saved {args.plot}")


def finish(args: argparse.Namespace, figure: Any, draws: Any, log_likelihood: bool = False) -> None:
    """For a script: save the draws if asked, and the plot."""
    save(args, draws, log_likelihood)
    save_plot(args, figure)
