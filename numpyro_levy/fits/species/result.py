"""What `fit_species` returns."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy._checks import parameter, require
from numpyro_levy._compiled import run_compiled
from numpyro_levy.fits.family import Family
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.intervals import bands
from numpyro_levy.fits.species.data import MAX_EXACT, Survey
from numpyro_levy.fits.species.model import KNOTS, log_masses, species_law
from numpyro_levy.infer.diagnostics import as_records
from numpyro_levy.infer.runner import Run

# Diversities and the check of the fit use this many draws.
SOME_DRAWS = 200
# The check compares the species seen once, twice and so on up to this.
NUM_RARE = 3
# Sums of more sites' efforts, and counts of more species, than these are as good as their means.
MAX_SUMMED, MAX_DRAWN = 1000, 1e9


class _Pool(NamedTuple):
    """The measure on its nodes: draws by nodes."""

    # The mean number of species, and the log of the mean count of one of them in the whole survey.
    log_masses: np.ndarray
    log_counts: np.ndarray

    @property
    def log_unseen(self) -> np.ndarray:
        return self.log_masses - np.exp(np.minimum(self.log_counts, 50))

    def new_species(self, log_more: np.ndarray) -> np.ndarray:
        """The mean number for each draw, in this log multiple of the survey."""
        logs = np.minimum(self.log_counts + log_more[:, None], 50)
        return np.exp(self.log_unseen + logs + np.log(special.exprel(-np.exp(logs)))).sum(1)


class SpeciesFit(Fit):
    """The result of :func:`fit_species`. ``num_seen`` is the number of species in the data.

    ``plot`` shows the rarefaction curve, and its extrapolation to three times the survey.
    """

    def __init__(self, family: Family, run: Run, survey: Survey) -> None:
        super().__init__(family, run, survey)
        self._counts, self._seen = survey.counts, survey.seen
        self.num_seen = self._seen.shape[-1]

    @functools.cached_property
    def _pool(self) -> _Pool:
        draws = {name: np.asarray(x, float) for name, x in self.samples.items()}
        if self._counts.ndim == 2:
            bends = self.samples.get("bends", np.zeros((len(draws["mass"]), len(KNOTS))))
            own = (
                self.samples["discount"],
                self.samples["concentration"],
                bends,
                self.samples["effort"],
            )
            grid = run_compiled(jax.vmap(lambda *x: species_law(*x).grid), *own)
            log_totals = np.log(draws["effort"].sum(1, keepdims=True))
            return _Pool(
                np.asarray(grid.log_masses) + np.log(draws["mass"])[:, None],
                np.asarray(grid.log_rates) + log_totals,
            )
        bins = self.model_args[0]
        parameters = [self.samples[x] for x in ("discount", "rate", "bends")]
        logs = np.asarray(
            run_compiled(jax.vmap(functools.partial(log_masses, bins)), *parameters), float
        )
        # The mass itself can overflow, so it is found again from the species that it lets one see.
        seen = special.logsumexp(logs + bins.log_seen, 1)
        logs = logs + (np.log(draws["expected_seen"]) - seen)[:, None]
        return _Pool(logs, np.broadcast_to(bins.nodes, logs.shape))

    def new_species(self, more: Numeric, *, seed: int = 0) -> np.ndarray:
        """Draws of the number of new species in `more` further sites, or individuals for abundances.

        An array of amounts gives accumulation curves: draws by amounts. Further sites vary in effort
        as the seen ones do, around the typical known effort.
        """
        more = np.asarray(more)
        rng = np.random.default_rng(seed)
        require((more >= 0) & (more % 1 == 0), "more", more, "give whole numbers from 0 up.")
        amounts, places = np.unique(more, return_inverse=True)
        size = self._run.overflow.size
        multiples = np.tile(amounts / self._counts.sum(), (size, 1))
        if self._counts.ndim == 2:
            spread = self.samples["effort_spread"][:, None]
            summed = np.minimum(amounts, MAX_SUMMED).astype(int)
            efforts = np.exp(spread * rng.normal(size=(MAX_SUMMED, size)).T)
            multiples = np.pad(efforts.cumsum(1), ((0, 0), (1, 0)))[:, summed]
            multiples += (amounts - summed) * np.exp(spread**2 / 2)
            multiples /= self.samples["effort"].sum(1, keepdims=True)
        with np.errstate(divide="ignore"):
            means = np.reshape(
                [self._pool.new_species(np.log(x)) for x in multiples.T], (-1, size)
            ).T
        paths = rng.poisson(np.maximum(np.diff(means, prepend=0.0), 0)).cumsum(1)
        return paths[:, places.reshape(more.shape)]

    def pool_size(self, *, seed: int = 0) -> np.ndarray:
        """Draws of the number of species in all, which is inf where the discount is not negative."""
        means = np.exp(np.minimum(special.logsumexp(self._pool.log_unseen, 1), 50))
        is_finite = (self.samples["discount"] < 0) & (means < 1e15)
        unseen = np.random.default_rng(seed).poisson(np.where(is_finite, means, 0.0))
        return np.where(is_finite, self.num_seen + unseen, np.inf)

    def _abundances(self, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For some draws: the seen species' abundances, and the nodes' log abundances and unseen numbers.

        In a table a species' abundance is its probability of being at a site of typical effort.
        """
        rng = np.random.default_rng(seed)
        pool = self._pool
        seen = self._seen
        for draw in thinned(np.arange(len(pool.log_masses)), SOME_DRAWS):
            logs, masses = pool.log_counts[draw], pool.log_masses[draw]
            if seen.ndim == 1:
                fits = seen[:, None] * logs - np.exp(logs)
            else:
                shares = self.samples["effort"][draw] / self.samples["effort"][draw].sum()
                each = np.exp(np.clip(logs, -300, 50)) * shares[:, None]
                fits = seen.T @ np.log(-np.expm1(-each)) - ~seen.T @ each
                logs = logs - np.log(self.samples["effort"][draw].sum())
                logs = logs + np.log(special.exprel(-np.exp(np.minimum(logs, 50))))
            own = np.exp(logs[np.argmax(fits + masses + rng.gumbel(size=fits.shape), 1)])
            if seen.ndim == 1:  # The nodes are too far apart for a common species.
                own = np.where(seen > MAX_EXACT, rng.gamma(seen), own)
            unseen = masses - np.exp(np.minimum(pool.log_counts[draw], 50))
            with np.errstate(divide="ignore"):
                drawn = np.log(rng.poisson(np.exp(np.minimum(unseen, np.log(MAX_DRAWN)))))
            yield own, logs, np.where(unseen < np.log(MAX_DRAWN), drawn, unseen)

    def coverage(self, *, seed: int = 0) -> np.ndarray:
        """Draws of the sample coverage: the share of all individuals, or presences, in the seen species."""
        found = self._abundances(seed)
        return np.array(
            [own.sum() / (own.sum() + np.exp(x + rest).sum()) for own, x, rest in found]
        )

    def hill_numbers(self, orders: Numeric = (0, 1, 2), *, seed: int = 0) -> np.ndarray:
        """Draws by orders of the whole community's diversity (Σ p^q)^(1 / (1 - q)) (Hill 1973).

        Order 0 is :meth:`pool_size`, 1 the exponential of Shannon's entropy, and 2 the inverse of
        Simpson's index. An order that is not above the discount is infinite.
        """
        orders = np.asarray(parameter("orders", orders, closed=True))
        pools, discounts = (
            thinned(x, SOME_DRAWS) for x in (self.pool_size(seed=seed), self.samples["discount"])
        )
        found = np.empty((len(pools), orders.size))
        for draw, (own, logs, rest) in enumerate(self._abundances(seed)):
            logs = np.r_[np.log(np.maximum(own, 1e-300)), logs]
            rest = np.r_[np.zeros(len(own)), rest]
            logs -= special.logsumexp(logs + rest)
            for place, q in enumerate(orders.ravel()):
                if q == 0 or q <= discounts[draw]:
                    found[draw, place] = pools[draw] if q == 0 else np.inf
                elif q == 1:
                    found[draw, place] = np.exp(-(np.exp(logs + rest) * logs).sum())
                else:
                    found[draw, place] = np.exp(special.logsumexp(q * logs + rest) / (1 - q))
        return found.reshape(len(found), *orders.shape)

    def check(self) -> pd.DataFrame:
        """The species seen once, twice and three times, beside what the fit expects.

        ``chance`` is here the posterior predictive probability of a count as far out on that side.
        """
        table = super().check()
        table = table.assign(seen=table.observed.astype(int), chance=table.chance / 2)
        names = ["seen", "expected", "chance", "observed", "failed"]
        return table[names].set_axis(range(1, NUM_RARE + 1)).rename_axis("times")

    def describe(self) -> pd.DataFrame:
        """Medians and 95% intervals of the forecasts, the pool's size, the coverage and diversities."""
        size, unit = self.sampled
        shannon, simpson = self.hill_numbers([1, 2]).T
        more = zip((size, 2 * size), self.new_species([size, 2 * size]).T, strict=True)
        rows = {f"new species in {amount} more {unit}": draws for amount, draws in more}
        rows |= {"species in all": self.pool_size(), "coverage": self.coverage()}
        return bands(rows | {"Hill number 1": shannon, "Hill number 2": simpson})

    def summary(self) -> pd.DataFrame:
        """The diagnostics of the parameters, then the coverage and two Hill numbers with 95% bands."""
        rows = as_records(self._family.checks.parameters(self))
        diversities = zip(
            ("Hill number 1", "Hill number 2"), self.hill_numbers([1, 2]).T, strict=True
        )
        for name, draws in (("coverage", self.coverage()), *diversities):
            low, high = np.quantile(draws, [0.025, 0.975])
            rows[name] = {"mean": draws.mean(), "sd": draws.std(), "2.5%": low, "97.5%": high}
        return pd.DataFrame(rows).T

    @property
    def sampled(self) -> tuple[int, str]:
        """The size of the survey, and whether that counts "sites" or "individuals"."""
        is_table = self._counts.ndim == 2
        return (
            (len(self._counts), "sites") if is_table else (int(self._counts.sum()), "individuals")
        )
