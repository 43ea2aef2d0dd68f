"""A scikit-learn estimator on top of `fit_mixture`. This module needs scikit-learn."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from numpyro_levy.files.frames import as_frame, to_pandas
from numpyro_levy.fits.table.fit import fit_mixture
from numpyro_levy.preprocess.kinds import MAX_CODES


class InfiniteMixtureEstimator(DensityMixin, BaseEstimator):
    """Clustering and density estimation with the interface of scikit-learn's ``GaussianMixture``.

    `X` is a numeric array in which NaN is a missing value, or a DataFrame, which may also hold categories.
    Numbers are modelled on the whole real line, so that every new row has a finite score.
    The parameters are those of :func:`fit_mixture`. After ``fit``, ``fit_`` is its result,
    ``labels_`` the clustering and ``n_clusters_`` the number of its clusters. The score of a row is
    the log of its posterior mean density. Reference: Escobar and West (1995).

    >>> estimator = nl.InfiniteMixtureEstimator(num_chains=2, random_state=0)
    >>> estimator.fit([[x] for x in nl.datasets.faithful().eruptions]).predict([[4.5], [2.0]]).tolist()
    [0, 1]
    """

    def __init__(
        self,
        *,
        mass: float = 1.0,
        discount: float = 0.0,
        num_chains: int | None = None,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        max_clusters: int | None = None,
        budget: int | None = None,
        random_state: Any = None,
        missing: Any = None,
    ) -> None:
        self.mass, self.discount, self.max_clusters = mass, discount, max_clusters
        self.num_chains, self.num_warmup, self.num_samples = num_chains, num_warmup, num_samples
        self.budget, self.random_state, self.missing = budget, random_state, missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _rows(self, X: Any, reset: bool) -> Any:
        X = to_pandas(X)
        kinds = list(X.dtypes) if hasattr(X, "columns") else [getattr(X, "dtypes", np.dtype(float))]
        if any(kind.kind not in "biufc" for kind in kinds):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        least = 2 if reset else 1
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=float,
            ensure_all_finite="allow-nan",
            ensure_min_samples=least,
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        options = self.get_params()
        seed = check_random_state(options.pop("random_state")).randint(2**31 - 1)
        rows = as_frame(self._rows(X, reset=True))
        # Any number can turn up in a test fold, so none may lie outside a range that was guessed.
        types = {
            name: "number"
            for name, values in rows.items()
            if values.dtype.kind in "iuf" and values.nunique() > MAX_CODES
        }
        self.fit_ = fit_mixture(rows, seed, types=types, **options)
        self.labels_ = self.fit_.labels
        self.n_clusters_ = int(self.labels_.max()) + 1
        return self

    def _as_fitted(self, X: Any) -> Any:
        check_is_fitted(self)
        return pd.DataFrame(self._rows(X, reset=False)).set_axis(self.fit_.columns.index, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each cluster, given that the row belongs to one of them."""
        rows = self._as_fitted(X)
        known = self.fit_.cluster_probabilities(rows)[:, :-1] + np.finfo(float).tiny
        return known / known.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        return self.predict_proba(X).argmax(1)

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X).predict(X)

    def score_samples(self, X: Any) -> np.ndarray:
        rows = self._as_fitted(X)
        logs = self.fit_.log_density(rows)
        return logsumexp(logs, axis=0) - np.log(len(logs))

    def score(self, X: Any, y: Any = None) -> float:
        return float(self.score_samples(X).mean())
