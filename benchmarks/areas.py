"""Maps of points and of counts beside spatstat, mgcv and a BYM model, and their bands and waits."""

import io
import json
import tempfile
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import shapely
from scipy import special, stats
from timing import Row, run_r, with_error
from whole_waits import COMMAND, waited

import numpyro_levy as nl
from numpyro_levy.fits.field.data import read_pattern
from numpyro_levy.fits.field.fit import FAMILY
from numpyro_levy.fits.fit import fitted
from numpyro_levy.infer.runner import Settings

# spatstat's adaptive kernel starts from each of these, and the best on the held-out points is taken.
SPATSTAT = """
x <- read.table('{path}'); w <- owin(c(0, {width}), c(0, {height})); n <- {size}
p <- ppp(x[1:n, 1], x[1:n, 2], window = w, check = FALSE); q <- ppp(x[-(1:n), 1], x[-(1:n), 2], window =
w, check = FALSE)
for (h in c(bw.ppl(p), bw.CvL(p))) {{
  d <- densityAdaptiveKernel(p, h0 = h, edge = TRUE, dimyx = 128)
  cat(sum(log(pmax(safelookup(d, q), 1e-300))) - integral(d), '')
}}
"""
MGCV = """
d <- read.csv('{path}'); m <- gam(cases ~ s(x, y, k = 40) + nonwhite + offset(log(births)), nb(), d,
method = 'REML')
cat(m$family$getTheta(TRUE), fitted(m))
"""


def patterns():
    """The priors were chosen on the first two."""
    trees, nests = nl.datasets.lansing(), nl.datasets.gorillas().to_numpy()
    bei = np.asarray(nl.datasets.bei())
    yield (
        "584 of the bei trees",
        bei[np.random.default_rng(0).permutation(len(bei))[:584]],
        (1000.0, 500.0),
    )
    for name in ("hickory", "maple", "blackoak"):
        yield name, trees.loc[trees.species == name, ["x", "y"]].to_numpy(), (1.0, 1.0)
    yield "gorillas' nests", nests - nests.min(0) + 100, tuple(np.ptp(nests, axis=0) + 200)


def points(args):
    """Half of the points are fitted, and the score is the log likelihood of the other half."""
    warnings.simplefilter("ignore")
    for name, whole, sides in patterns():
        gains, over_one_scale, ticks = [], [], (np.arange(100) + 0.5) / 100
        grid = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2) * sides
        for seed in range(args.splits or 3):
            shuffled, size = np.random.default_rng(seed).permutation(whole), len(whole) // 2
            pattern, scores = read_pattern(shuffled[:size], ((0, 0), sides), None, False), []
            for own in (pattern, pattern._replace(is_varying=False, mass=2 * size**0.5))[
                : 1 + (seed == 0)
            ]:
                found = fitted(FAMILY, own, Settings(progress_bar=False)).intensity(
                    np.r_[grid, shuffled[size:]]
                )
                scores.append(
                    np.log(found[len(grid) :]).sum() - found[: len(grid)].mean() * np.prod(sides)
                )
            over_one_scale += [scores[0] - x for x in scores[1:]]
            with tempfile.NamedTemporaryFile() as file:
                np.savetxt(file.name, shuffled)
                text = run_r(
                    "spatstat",
                    SPATSTAT.format(path=file.name, width=sides[0], height=sides[1], size=size),
                )
            gains.append(scores[0] - max(map(float, (text or "nan").split())))
        yield Row(
            name,
            f"{with_error(gains, 1)} over the adaptive kernel; {over_one_scale[0]:.1f} over one scale",
        )


def bym(cases, expected, x, basis):
    """The intrinsic autoregression is written in its eigenvectors, which suits NUTS."""
    level, slope = numpyro.sample("coefficients", dist.Normal().expand([2]))
    scale, share = (
        numpyro.sample("scale", dist.Exponential(3.0)),
        numpyro.sample("share", dist.Beta(1.0, 1.0)),
    )
    smooth = basis @ numpyro.sample("smooth", dist.Normal().expand(basis.shape[1:]))
    own = numpyro.sample("own", dist.Normal().expand(x.shape))
    logs = level + slope * x + scale * (share**0.5 * smooth + (1 - share) ** 0.5 * own)
    numpyro.sample(
        "cases", dist.Poisson(numpyro.deterministic("mean", expected * np.e**logs)), obs=cases
    )


def counties(args):
    """Each death goes to either half at random. The priors were chosen on 1974."""
    warnings.simplefilter("ignore")
    table = nl.datasets.sids()
    shapes = np.array([shapely.geometry.shape(x) for x in table.geometry])
    touching = shapely.dwithin(shapes[:, None], shapes, 1e-3) * 1.0
    values, vectors = np.linalg.eigh(np.diag(touching.sum(1)) - touching)
    basis = vectors[:, 1:] / values[1:] ** 0.5
    basis /= stats.gmean((basis**2).sum(1)) ** 0.5
    x, y = (shapely.get_coordinates(shapely.centroid(shapes)) * [0.82, 1]).T
    for year in (1974, 1979):
        deaths, births = (table[f"{name}_{year}"].to_numpy() for name in ("deaths", "births"))
        gains = []
        for seed in range(args.splits or 8):
            cases = np.random.default_rng(seed).binomial(deaths, 0.5)
            share, held = table[f"nonwhite_births_{year}"].to_numpy() / births, deaths - cases
            own = table.assign(cases=cases, births=births, nonwhite=share, x=x, y=y)
            ours = nl.fit_areas(
                own, "cases", "births", ["nonwhite"], num_samples=400, progress_bar=False
            )
            given = (cases, births * cases.sum() / births.sum(), stats.zscore(share), basis)
            peer = nl.fit_model(bym, *given, num_chains=1, progress_bar=False)
            scores = [
                (special.logsumexp(stats.poisson.logpmf(held, means), 0) - np.log(len(means))).sum()
                for means in (ours.rates * births, peer.samples["mean"])
            ]
            with tempfile.NamedTemporaryFile() as file:
                own.drop(columns="geometry").to_csv(file.name)
                size, *means = np.loadtxt(
                    io.StringIO(run_r("mgcv", MGCV.format(path=file.name)) or "nan nan")
                )
            # mgcv's areas have gamma factors of their own too, which the fitted half informs.
            means = np.array(means)
            scores.append(
                stats.nbinom.logpmf(held, size + cases, (size + means) / (size + 2 * means)).sum()
            )
            gains.append(scores[0] - np.array(scores[1:]))
        over_bym, over_mgcv = (with_error(gain, 2) for gain in np.transpose(gains))
        yield Row(f"Held-out deaths of {year}", f"{over_bym} over BYM; {over_mgcv} over mgcv")


def hot_spot(side, seed):
    """Squares with a smooth trend, one hot spot, and some variation of their own. Also the true rates."""
    rng = np.random.default_rng(seed)
    places, people = (
        np.array(list(np.ndindex(side, side))),
        rng.lognormal(8.5, 0.7, side**2).round(),
    )
    squares = (((places + 0.5) / side - rng.uniform(0.2, 0.8, 2)) ** 2).sum(1)
    rates = 0.003 * (0.8 + 0.4 * places[:, 0] / side + 2 * np.exp(-squares / 0.02))
    rates *= rng.lognormal(0, 0.1, side**2)
    shapes = shapely.box(*places.T, *(places + 1).T)
    return pd.DataFrame(
        {"cases": rng.poisson(rates * people), "people": people, "geometry": shapes}
    ), rates


def bands(args):
    covered, in_spot = [], []
    for seed in range(args.splits or 10):
        table, rates = hot_spot(12, seed)
        fit = nl.fit_areas(table, "cases", "people", num_samples=400, progress_bar=False)
        low, high = np.quantile(fit.rates, [0.05, 0.95], axis=0)
        is_covered = (low < rates) & (rates < high)
        covered.append(is_covered.mean())
        in_spot.append(is_covered[rates > 0.005].mean())
    yield Row(
        "90% bands of 144 areas' rates",
        f"{with_error(covered, 2)}; {with_error(in_spot, 2)} in the hot spot",
    )


def waits(_):
    counties = (
        nl.datasets.sids().eval("nonwhite = nonwhite_births_1974 / births_1974").reset_index()
    )
    files = {
        "counties.csv": counties.assign(geometry=counties.geometry.map(json.dumps)),
        "squares.csv": hot_spot(55, 0)[0],
    }
    of_counties = ["counties.csv", "--columns", "deaths_1974", "births_1974", "nonwhite"]
    works = [
        ("`areas` on 100 counties", [*COMMAND, "areas", *of_counties], False),
        (
            "`areas` on 3,025 squares",
            [*COMMAND, "areas", "squares.csv", "--columns", "cases", "people"],
            False,
        ),
    ]
    return waited(works, files)
