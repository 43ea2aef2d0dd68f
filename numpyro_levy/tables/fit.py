"""A normal mixture in one call."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC

from numpyro_levy import plot
from numpyro_levy._arrays import Numeric, thinned
from numpyro_levy._checks import count
from numpyro_levy.core.crm import crm
from numpyro_levy.core.moment_match import moment_match
from numpyro_levy.infer.crm_gibbs import CRMGibbs
from numpyro_levy.measures import GeneralizedGammaProcess
from numpyro_levy.mixtures.bases import NormalInverseGamma, NormalInverseWishart
from numpyro_levy.mixtures.clusters import cluster_labels, cluster_probabilities
from numpyro_levy.mixtures.density import posterior_cdf, posterior_density, posterior_quantiles
from numpyro_levy.mixtures.mixture import InfiniteMixture
from numpyro_levy.mixtures.partitions import best_clustering, by_size, coclustering
from numpyro_levy.mixtures.summary import diagnose, summary
from numpyro_levy.tables.standardize import Scaling, numeric_table, standardized

# The clustering is searched on this many observations, and extended from them to the others.
MAX_SEARCHED = 5000
MAX_STORED = 10**8
# Without a floor, duplicated points would drive the clusters' variance to zero.
MIN_VARIANCE = 1e-4
# Of the cluster variance and the precision scale. The "prior" benchmark finds none better.
MEDIANS = (0.25, 0.1)


@moment_match(tolerance=0.01)
def default_model(
    z: Numeric, mass: float = 1.0, discount: float = 0.0, medians: Numeric = MEDIANS
) -> None:
    """A normal mixture for standardised data, which learns how wide its clusters are."""
    variance = MIN_VARIANCE + numpyro.sample(
        "cluster_variance", LogNormal(jnp.log(medians[0]), 1.0)
    )
    overlap = numpyro.sample("precision_scale", LogNormal(jnp.log(medians[1]), 1.0))
    if z.ndim == 1:
        base: Any = NormalInverseGamma(0.0, overlap, 2.0, variance)
    else:
        size = z.shape[1]
        base = NormalInverseWishart(
            np.zeros(size), overlap, size + 3.0, 2 * variance * np.eye(size)
        )
    g = crm("g", GeneralizedGammaProcess(mass, discount), base)
    with numpyro.plate("observation", len(z)):
        numpyro.sample("y", InfiniteMixture(g), obs=z)


class MixtureFit:
    """The result of :func:`fit_mixture`, in the units of the data.

    ``model``, ``samples`` and ``standardized`` are the fit on the standardised scale, for the
    functions that take a model and its draws. New points in a DataFrame are read by column name.
    """

    def __init__(self, mcmc: MCMC, data: np.ndarray, scaling: Scaling, z: Numeric) -> None:
        self._mcmc, self._data, self._scaling = mcmc, data, scaling
        self.model, self.samples, self.standardized = mcmc.sampler.model, mcmc.get_samples(), z

    def __repr__(self) -> str:
        return f"<MixtureFit of {len(self._data):,} observations, {len(self.num_clusters):,} draws>"

    @property
    def num_clusters(self) -> np.ndarray:
        """The number of occupied clusters in each draw, the tiny ones included."""
        return np.asarray(self.samples["g_num_clusters"])

    def _some_samples(self, size: int) -> dict[str, Any]:
        return {name: thinned(value, size) for name, value in self.samples.items()}

    @property
    def _searched(self) -> Numeric:
        if len(self._data) <= MAX_SEARCHED:
            return self.standardized
        return self.standardized[
            np.random.default_rng(0).choice(len(self._data), MAX_SEARCHED, replace=False)
        ]

    def _density(self, samples: dict[str, Any], grid: Numeric) -> np.ndarray:
        density = posterior_density(self.model, samples, self._scaling.apply(grid), self._searched)
        return np.asarray(density, float) / self._scaling.scale.prod()

    def density(self, grid: Numeric) -> np.ndarray:
        """The density at the grid's points: draws by points."""
        return self._density(self.samples, grid)

    def cdf(self, grid: Numeric) -> np.ndarray:
        """The distribution function of univariate data: draws by points."""
        return np.asarray(
            posterior_cdf(self.model, self.samples, self._scaling.apply(grid), self._searched)
        )

    def quantiles(self, levels: Numeric) -> np.ndarray:
        """Quantiles of univariate data: draws by levels."""
        found = posterior_quantiles(self.model, self.samples, levels, self._searched)
        return self._scaling.centre + self._scaling.scale * np.asarray(found, float)

    @functools.cached_property
    def _searched_labels(self) -> np.ndarray:
        return best_clustering(cluster_labels(self.model, self._some_samples(200), self._searched))

    def _probabilities(self, z: np.ndarray, draws: int) -> np.ndarray:
        samples, chunks = self._some_samples(draws), np.array_split(z, -(-len(z) // 250_000))
        arguments = (self._searched_labels, self._searched)
        return np.concatenate(
            [cluster_probabilities(self.model, samples, chunk, *arguments) for chunk in chunks]
        )

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """One clustering, of least expected variation of information. Cluster 0 is the largest."""
        if len(self._data) <= MAX_SEARCHED:
            return by_size(self._searched_labels)
        return self._probabilities(np.asarray(self.standardized), 8)[:, :-1].argmax(1)

    def cluster_probabilities(self, points: Numeric) -> np.ndarray:
        """For new points, the chance of each cluster of `labels`, and last of a new cluster."""
        z = self._scaling.apply(points)
        return self._probabilities(z, int(np.clip(10**7 // len(z), 8, 200)))

    def coclustering(self) -> np.ndarray:
        """The n by n matrix of the chances that two observations share a cluster."""
        if len(self._data) > MAX_SEARCHED:
            raise ValueError(
                f"The fit has {len(self._data):,} observations, and the matrix is built for at most "
                f"{MAX_SEARCHED:,}. Use coclustering on the cluster_labels of a subset."
            )
        return coclustering(cluster_labels(self.model, self._some_samples(400), self.standardized))

    def summary(self) -> Any:
        """R-hat and effective sample sizes of the quantities that have no labels."""
        return summary(self._mcmc)

    def to_arviz(self) -> Any:
        """The draws for ArviZ. The data and the log likelihood are in the data's own units.

        The pointwise log likelihood is left out if it would have over 10^8 entries.
        """
        import arviz

        with_likelihood = len(self._data) * len(self.num_clusters) <= MAX_STORED
        result = arviz.from_numpyro(self._mcmc, log_likelihood=with_likelihood)
        observed = result["observed_data"]["y"]
        observed.values = self._data.reshape(observed.shape)
        if with_likelihood:
            pointwise = result["log_likelihood"]["y"]
            pointwise.values = pointwise.values - np.log(self._scaling.scale).sum()
        return result

    def plot(self, ax: Any = None) -> Any:
        """The density with its 95% band over a histogram, or its contours over the clustered points.

        Data of over two dimensions are shown as points in their first two columns.
        """
        low, high = np.quantile(self._data, [0.001, 0.999], axis=0, method="nearest")
        reach = 12 * self._scaling.scale
        low, high = (
            np.maximum(low, self._scaling.centre - reach),
            np.minimum(high, self._scaling.centre + reach),
        )
        axes = np.linspace(
            low - 0.1 * (high - low), high + 0.1 * (high - low), 300 if len(low) == 1 else 70
        ).T
        if len(axes) == 1:
            ax = plot.density(
                axes[0], self._density(self._some_samples(1000), axes[0]), self._data[:, 0], ax=ax
            )
        else:
            ax = plot.clusters(self._data[:, :2], self.labels, ax=ax)
            ax.set_ylabel(self._scaling.names[1])
        if len(axes) == 2:
            points = np.stack(np.meshgrid(axes[0], axes[1], indexing="ij"), axis=-1).reshape(-1, 2)
            plot.contours(
                axes[0],
                axes[1],
                self._density(self._some_samples(100), points).mean(0).reshape(70, 70),
                ax=ax,
            )
        ax.set_xlabel(self._scaling.names[0])
        return ax

    def _warn_if_chains_disagree(self) -> None:
        chains = self._mcmc.num_chains
        points = self._data[
            np.argsort(self._data[:, 0])[(len(self._data) * np.arange(0.05, 1, 0.1)).astype(int)]
        ]
        z_density = posterior_density(
            self.model, self.samples, self._scaling.apply(points), self._searched
        )
        for log_density in np.log(np.asarray(z_density, float) + 1e-300).T.reshape(
            len(points), chains, -1
        ):
            r_hat, difference = diagnose(log_density)["r_hat"], np.ptp(log_density.mean(1))
            if r_hat > 1.1 and difference > 0.05:
                warnings.warn(
                    f"The {chains} chains disagree: at one observation their densities differ by a "
                    f"factor of {np.exp(difference):.3g} (R-hat {r_hat:.2f}). They may have found "
                    "different clusterings, so do not rely on this fit. Run it again with a larger "
                    "num_warmup and num_samples.",
                    stacklevel=3,
                )
                return


def fit_mixture(
    y: Any,
    seed: int = 0,
    *,
    mass: float = 1.0,
    discount: float = 0.0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_clusters: int | None = None,
    progress_bar: bool = False,
) -> MixtureFit:
    """Fit an infinite mixture of normals to an array, list, Series or DataFrame.

    Rows are observations. Each column is standardised in double precision, so the result does not
    depend on the units. The weights come from a normalised generalised gamma process, by default
    the Dirichlet process, and the base is conjugate with a learned cluster variance. There are 4
    chains of 500 warm-up steps and 500 draws, or 2 of 100 and 50 past 50,000 values, with 40 warm-up
    steps from 100,000 rows. Chains that disagree give a warning. Reference: Escobar and West (1995).

    >>> fit = nl.fit_mixture(nl.datasets.faithful().eruptions, num_chains=2)
    >>> fit.density([2.0, 3.0, 4.4]).shape, int(fit.labels[0] == fit.labels[1])
    ((1000, 3), 0)
    """
    data, names = numeric_table(y)
    scaling = Scaling.of(data, names)
    z = jnp.asarray(standardized(data, scaling, seed))
    defaults = (4, 500, 500) if data.size <= 50_000 else (2, 100 if len(data) < 10**5 else 40, 50)
    given = {"num_chains": num_chains, "num_warmup": num_warmup, "num_samples": num_samples}
    settings = {
        name: count(name, default if value is None else value, int(name != "num_warmup"))
        for (name, value), default in zip(given.items(), defaults, strict=True)
    }
    kernel = CRMGibbs(
        functools.partial(default_model, mass=mass, discount=discount), max_clusters=max_clusters
    )
    # NumPyro compiles each sequential chain anew. With the data as an argument, JAX's compilation
    # cache serves all fits of one shape.
    mcmc = MCMC(
        kernel,
        chain_method="vectorized",
        jit_model_args=True,
        progress_bar=progress_bar,
        **settings,
    )
    mcmc.run(jax.random.key(seed), z)
    fit = MixtureFit(mcmc, data, scaling, z)
    if mcmc.num_chains > 1:
        fit._warn_if_chains_disagree()
    return fit
