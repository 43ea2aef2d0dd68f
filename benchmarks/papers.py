"""Reproduce the papers' tables on the screen, and their figures in a folder."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from jump_laws import CASES, paper_measure
from numpyro import handlers
from numpyro.infer import MCMC
from scipy import special
from timing import KEY

import numpyro_levy as nl

DRAWS = 100_000


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(
            "| " + " | ".join(x if isinstance(x, str) else f"{x:.4g}" for x in row) + " |",
            flush=True,
        )


def error_curves():
    levels, values = np.arange(1, 31), np.array([0, 0.25, 0.5, 0.75])
    families = {
        "generalised gamma, discount": (nl.GeneralizedGammaProcess(1.0, values), values),
        "inverse Gaussian, mass": (
            nl.GeneralizedGammaProcess(0.5 + 2 * values, 0.5),
            0.5 + 2 * values,
        ),
        "stable-beta, discount": (nl.StableBetaProcess(1.0, values, 0.5), values),
    }
    figure, axes = plt.subplots(3, 2, figsize=(9, 9), layout="constrained")
    for (name, (levy, labels)), (left, right) in zip(families.items(), axes, strict=True):
        left.plot(levels, nl.moment_gap(levy, levels[:, None]), label=labels)
        right.plot(levels, nl.relative_error_index(levy, levels))
        left.legend(title=name, frameon=False)
        left.set(xlabel="level", ylabel="moment gap")
        right.set(xlabel="level", ylabel="relative error index")
    return figure


def level_maps():
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    masses = np.linspace(0.1, 2, 20)
    maps = [
        ("discount", np.linspace(0, 0.8, 20), nl.GeneralizedGammaProcess),
        ("concentration", np.linspace(1.5, 30, 20), nl.BetaProcess),
    ]
    for ax, (name, values, family) in zip(axes, maps, strict=True):
        levels = [
            [nl.truncation_level(family(mass, value), 0.1) for mass in masses] for value in values
        ]
        figure.colorbar(
            ax.pcolormesh(masses, values, levels, norm="log"), label="level for a gap of 0.1"
        )
        ax.set(xlabel="mass", ylabel=name, title=family.__name__)
    return figure


def fields():
    draw = handlers.seed(nl.crm, 0)
    figure = plt.figure(figsize=(12, 7), layout="constrained")
    measures = {
        "gamma": nl.GammaProcess(10.0, 0.5),
        "stable": nl.StableProcess(2.7 * special.gamma(0.1), 0.9),
        "beta": nl.BetaProcess(3.0, 0.9),
    }
    for index, (name, levy) in enumerate(measures.items(), 1):
        nl.plot.path(
            draw("g", levy, dist.Uniform(), 250), ax=figure.add_subplot(2, 3, index)
        ).set_title(name)
    field = draw("g", measures["gamma"], dist.Uniform(np.zeros(2), 1.0), 250)
    nl.plot.pincushion(field, ax=figure.add_subplot(2, 3, 4, projection="3d"))
    nl.plot.surface(field, ax=figure.add_subplot(2, 3, 5, projection="3d"))
    nl.plot.truncation_error(
        {name: measures[name] for name in ("gamma", "beta")}, ax=figure.add_subplot(2, 3, 6)
    )
    return figure


def galaxy_cdf(discount, level):
    @nl.moment_match(tolerance=0.01)
    def model(y):
        levy, base = (
            nl.GeneralizedGammaProcess(1.0, discount),
            nl.NormalInverseGamma(20.0, 0.01, 2.0, 1.0),
        )
        numpyro.sample(
            "y",
            nl.InfiniteMixture(nl.crm("g", levy, base, level, "drop" if level else "keep")),
            obs=y,
        )

    y, mcmc = (
        nl.datasets.galaxies(),
        MCMC(
            nl.CRMGibbs(model, "conditional" if level else "collapsed"),
            num_warmup=500,
            num_samples=4000,
            progress_bar=False,
        ),
    )
    mcmc.run(KEY, y)
    return nl.posterior_cdf(model, mcmc.get_samples(), np.linspace(5, 40, 36), y).mean(0)


def arbel_pruenster(quick):
    measures = {
        "G": nl.GammaProcess(1.0),
        "IG": nl.InverseGaussianProcess(1.0),
        "GG(0.25)": nl.GeneralizedGammaProcess(1.0, 0.25),
        "B(1)": nl.BetaProcess(1.0, 1.0),
        "SB(0.5, 1)": nl.StableBetaProcess(1.0, 0.5, 1.0),
    }

    def moments(k1, k2, k3, k4):
        return (
            k1,
            k2 + k1**2,
            k3 + 3 * k1 * k2 + k1**3,
            k4 + 4 * k1 * k3 + 3 * k2**2 + 6 * k1**2 * k2 + k1**4,
        )

    table(
        "Arbel and Prünster, Table 1 at mass 1",
        ["measure", "m1", "m2", "m3", "m4"],
        ([name, *moments(*levy.cumulant(np.arange(1, 5)))] for name, levy in measures.items()),
    )
    sizes = np.array([10, 30, 100])
    unseen = nl.StableBetaProcess(1.0, 0.5, 1.0).unseen_after(sizes).mass
    table(
        "Table 2",
        ["k", "n = 10", "30", "100"],
        (
            [name, *((sizes - k / 2) / (1 + sizes) / unseen)]
            for name, k in (("1", 1), ("√n", sizes**0.5), ("n", sizes))
        ),
    )

    def distances(discount):
        indexes, exact = (
            nl.relative_error_index(nl.GeneralizedGammaProcess(1.0, discount), np.arange(1, 41)),
            galaxy_cdf(discount, None),
        )
        levels = [int(np.argmax(indexes <= limit)) + 1 for limit in (0.1, 0.05, 0.01)]
        return [
            discount,
            *(
                f"{1e3 * np.abs(galaxy_cdf(discount, level) - exact).max():.1f} ({level} jumps)"
                for level in levels
            ),
        ]

    if not quick:
        table(
            "Table 3: 1000 × the Kolmogorov distance",
            ["discount", "e = 0.1", "0.05", "0.01"],
            map(distances, (0, 0.25, 0.5, 0.75)),
        )


def dassios_zhang():
    draws = {
        case: np.column_stack(
            nl.random.ranked_jumps(jax.random.key(i), paper_measure(*case), 5, (DRAWS,))
        )
        for i, case in enumerate(CASES)
    }
    names = ["J1", "J2", "J3", "J4", "J5"]
    table(
        "Dassios and Zhang, Tables 1 and 2",
        ["α", "discount", *names, "rest"],
        ([*case, *sample.mean(0, float)] for case, sample in draws.items()),
    )
    table(
        "Table 3",
        ["α", *names],
        (
            [case[0], *(draws[case] / draws[case].sum(1, keepdims=True)).mean(0, float)[:5]]
            for case in CASES[:4]
        ),
    )
    table(
        "Tables 4 and 5: E[J1 Jk] at α = 1",
        ["discount", *names],
        ([s, *(draws[1, s][:, :1] * draws[1, s][:, :5]).mean(0, float)] for s in (0, 0.5)),
    )

    def functional(alpha):
        atoms, weights = nl.random.dirichlet_process(
            KEY, alpha, dist.Uniform().sample, 100, (10_000,), observations=[0.1, 0.05]
        )
        return (
            alpha,
            ((atoms * weights[:, :-1]).sum(1) / (1 - weights[:, -1])).mean(),
            (alpha / 2 + 0.15) / (alpha + 2),
        )

    table("Table 6", ["α", "mean", "exact"], map(functional, (1.0, 2.0, 100.0)))
    rng = np.random.default_rng(0)
    locations = np.sqrt(4 + 5 * rng.uniform(size=(10_000, 100))) - 2
    levy = paper_measure(0.6 - 0.5 * locations, 0.2 * np.sin(np.pi * locations) + 0.4)
    methods = {
        "inversion": levy.inverse_tail(rng.exponential(size=locations.shape).cumsum(1)),
        "rejection": nl.random.marginal_jumps(KEY, levy),
    }
    table(
        "Table 7",
        ["method", *names, "total"],
        ([name, *jumps.mean(0)[:5], jumps.sum(1).mean()] for name, jumps in methods.items()),
    )

    figure, ax = plt.subplots(layout="constrained")
    u = np.linspace(0, 5, 26)
    for case in ((1, 0), (1, 0.5)):
        (line,) = ax.plot(
            u,
            jnp.exp(-paper_measure(*case).laplace_exponent(u)),
            label=f"α = 1, discount {case[1]}",
        )
        ax.plot(u, np.exp(-u * draws[case].sum(1)[:, None]).mean(0), "*", color=line.get_color())
    ax.set(xlabel="u", ylabel="Laplace transform: exact (lines) and sampled (stars)")
    ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--folder", type=Path, default="reproduction")
    options.add_argument(
        "--quick", action="store_true", help="leave out Table 3, which takes 16 Gibbs runs"
    )
    args = options.parse_args()
    args.folder.mkdir(exist_ok=True)
    arbel_pruenster(args.quick)
    for make in (dassios_zhang, error_curves, level_maps, fields):
        make().savefig(args.folder / f"{make.__name__}.png", dpi=90)
    print(f"\nThe figures are in {args.folder}.")
