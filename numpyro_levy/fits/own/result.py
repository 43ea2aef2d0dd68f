"""What `fit_model` returns."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits.axes import Axes
from numpyro_levy.fits.export import as_arviz, never_constant, requested_groups
from numpyro_levy.fits.fit import Fit
from numpyro_levy.fits.own.data import plain_arguments
from numpyro_levy.infer.forward import simulate
from numpyro_levy.infer.leave_out import group_log_likelihood
from numpyro_levy.infer.model import Model

# Integrating the groups' latent sites out takes dozens of runs of the model for each draw.
MAX_INTEGRATED_DRAWS = 1000


class ModelFit(Fit):
    """The result of :func:`fit_model`, and of :meth:`Fit.from_mcmc`."""

    def resume(self, budget: int | None = None, time_limit: float | None = None) -> Self:
        """As :meth:`Fit.resume`. It refuses a model or data that have changed."""
        longer = super().resume(budget, time_limit)
        longer._data = self._data.with_fingerprint(longer._run)
        return longer

    def to_arviz(
        self, prior: bool = False, posterior_predictive: bool = False, leave_out: str | None = None
    ) -> Any:
        """As :meth:`Fit.to_arviz`.

        :param leave_out: the name of a plate. The log likelihood then has one term for each member,
            log ∫ p(its data | θ) p(θ | the sites outside the plate) dθ, where θ are its latent sites.
            So ``az.loo`` and ``az.compare`` judge the prediction of a new group. A draw is summed over
            its atoms, and up to four continuous numbers are integrated by quadrature. The result then
            has at most 1,000 evenly spaced draws. Reference: Merkle, Furr and Rabe-Hesketh (2019),
            Bayesian comparison of latent variable models.
        """
        if leave_out is None:
            return super().to_arviz(prior, posterior_predictive)
        self._require_model()
        self._family.verify(self)
        num_chains, length = self._run.overflow.shape
        kept = thinned(np.arange(length), max(MAX_INTEGRATED_DRAWS // num_chains, 1))
        run = self._run.at(kept)
        fewer = self._family.fit(run, self._data._replace(fingerprint=None))
        name, logs = group_log_likelihood(self._data.bound, fewer.samples, leave_out)
        logs = never_constant(logs.reshape(*run.overflow.shape, -1))
        pointwise = Axes({name: [leave_out]}, self._data.axes.coords).dataset({name: logs})
        groups = requested_groups(fewer, prior, posterior_predictive)
        return as_arviz(groups | {"log_likelihood": pointwise})

    def simulate(
        self,
        *args: Any,
        model_kwargs: Mapping[str, Any] | None = None,
        redraw: Collection[str] = (),
        seed: int = 0,
    ) -> dict[str, np.ndarray]:
        """New data from ``model(*args, **model_kwargs)`` at each draw, by default on the fitted arguments.

        The result holds the observed sites, the deterministic ones and all that were drawn afresh, with
        the draws first. Reference: Gelman and Hill (2007), Data Analysis Using Regression, section 12.8.

        :param redraw: the latent sites to draw from their prior given the others, as for a new group.
            The latent sites that depend on them are redrawn too. The name of a `draw` or of a `crm`
            stands for all its sites.

        >>> def model(school, y=None):
        ...     with numpyro.plate("school", school.max() + 1):
        ...         effect = numpyro.sample("effect", dist.Normal())
        ...     numpyro.sample("y", dist.Normal(effect[school], 1.0), obs=y)
        >>> import numpy as np
        >>> fit = nl.fit_model(model, np.array([0, 0, 1]), np.array([2.0, 3.0, -1.0]))
        >>> fit.simulate(np.zeros(5, int), redraw=["effect"])["y"].shape
        (4000, 5)
        """
        self._require_model()
        if args:
            kwargs = self._data.kwargs if model_kwargs is None else model_kwargs
            model = Model(self._data.model, *plain_arguments(args, kwargs))
        else:
            model = self._data.bound
            model = model._replace(kwargs=model.kwargs | plain_arguments((), model_kwargs)[1])
        return simulate(model, self.samples, [redraw] if isinstance(redraw, str) else redraw, seed)
