"""What `fit_model` returns."""

import functools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np

from numpyro_levy._arrays import thinned
from numpyro_levy.fits import storage
from numpyro_levy.fits.export import Axes, as_arviz, never_constant
from numpyro_levy.fits.fit import Fit, pooled
from numpyro_levy.fits.own.data import Call, plain_arguments
from numpyro_levy.infer.diagnostics import Draws
from numpyro_levy.infer.forward import fingerprint, simulate
from numpyro_levy.infer.leave_out import group_log_likelihood
from numpyro_levy.infer.model import Model
from numpyro_levy.infer.runner import Run
from numpyro_levy.infer.simulation import Simulator

# Integrating the groups' latent sites out takes dozens of runs of the model for each draw.
MAX_INTEGRATED_DRAWS = 1000


class ChangedModel(ValueError):
    pass


class ModelFit(Fit):
    """The result of :func:`fit_model`, and of :meth:`Fit.from_mcmc`."""

    _kind = "model"
    # The model would have to be compiled again.
    _is_checked_at_once = False

    def __init__(self, run: Run, call: Call, groups: dict[str, Any] | None = None) -> None:
        super().__init__(run, call, groups)

    @classmethod
    def _of_mcmc(cls, run: Run, model: Any, *arguments: Any) -> "ModelFit":
        return fit_of(run, Call.of(model, *arguments))

    def _call(self) -> tuple[Callable[..., Any], tuple]:
        if self._data.model is None:
            return super()._call()
        model, kwargs = self._data.model, self._data.kwargs
        return functools.partial(model, **kwargs) if kwargs else model, self._data.args

    @functools.cached_property
    def _known_call(self) -> tuple[Any, Any]:
        return (None, self._data.args) if self._data.model is None else self._call()

    def _require_same_model(self) -> None:
        """A model can read anything, and what it read may have changed since it was fitted."""
        self._call()
        then = self._data.fingerprint or {}
        now = fingerprint(self._data.bound, self.samples) if then else {}
        for name in sorted({*then, *now}):
            pair = then.get(name, np.nan), now.get(name, np.nan)
            if not np.isclose(*pair, rtol=1e-4, atol=1e-3, equal_nan=name in then and name in now):
                raise ChangedModel(
                    f'The model or its data have changed since the fit: the log density of "{name}" '
                    f"at its last draw was {pair[0]:.6g}, and is now {pair[1]:.6g}. Restore them, or "
                    "fit again."
                )

    @property
    def _simulator(self) -> Simulator:
        self._require_same_model()
        return super()._simulator

    def _axes(self) -> Axes:
        return self._data.axes

    def _rows(self) -> Draws:
        return self._data.rows(self._run.draws)

    def _judged_rows(self) -> Draws:
        return self._rows() | self._data.spot_checks(self._run.draws)

    def _set_aside(self) -> Collection[str]:
        return self._data.labelled_among(self._run.draws) if self._rows() else ()

    def _continued(self, run: Run) -> Self:
        return type(self)(run, _with_fingerprint(self._data, run))

    def resume(self, budget: int | None = None, time_limit: float | None = None) -> Self:
        """As :meth:`Fit.resume`. It refuses a model or data that have changed."""
        self._require_same_model()
        return super().resume(budget, time_limit)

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
        self._require_same_model()
        num_chains, length = self._run.overflow.shape
        kept = thinned(np.arange(length), max(MAX_INTEGRATED_DRAWS // num_chains, 1))
        fewer = fit_of(self._run.at(kept), self._data)
        return fewer._by_group(leave_out, prior, posterior_predictive)

    def _by_group(self, plate: str, prior: bool, posterior_predictive: bool) -> Any:
        name, logs = group_log_likelihood(self._data.bound, self.samples, plate)
        logs = never_constant(logs.reshape(*self._run.overflow.shape, -1))
        pointwise = Axes({name: [plate]}, self._axes().coords).dataset({name: logs})
        groups = self._groups_but_pointwise(prior, posterior_predictive)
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
        self._call()
        if args:
            kwargs = self._data.kwargs if model_kwargs is None else model_kwargs
            model = Model(self._data.model, *plain_arguments(args, kwargs))
        else:
            model = self._data.bound
            model = model._replace(kwargs=model.kwargs | plain_arguments((), model_kwargs)[1])
        return simulate(model, self.samples, [redraw] if isinstance(redraw, str) else redraw, seed)

    def _saved_groups(self) -> tuple[dict[str, Any], Callable[[], dict[str, Any]]]:
        try:
            return super()._saved_groups()
        except ChangedModel as error:
            warnings.warn(f"The file holds no log likelihood. {error}", stacklevel=3)
            return self._draw_groups(), dict

    def _first_groups(self, aside: Collection[str] = ()) -> dict[str, Any]:
        if self._data.model is not None:
            self._require_same_model()
        return super()._first_groups(aside)

    def _contents(self) -> dict[str, Any]:
        call = self._data._replace(model=None, axes=list(self._data.axes))
        is_storable = storage.is_storable([call.args, call.kwargs])
        return (call if is_storable else call._replace(args=None, kwargs=None))._asdict()

    @classmethod
    def _restore(cls, stored: storage.Stored) -> Self:
        call = Call(**stored.contents)._replace(axes=Axes(*stored.contents["axes"]))
        return cls(stored.run, call, stored.groups())

    def _with_model(self, model: Any, args: tuple, kwargs: Mapping | None) -> Self:
        saved = self._data
        if not args and kwargs is None:
            if saved.args is None:
                raise ValueError(
                    "The model's arguments could not be saved. Pass them too: load_fit(path, model, *args)."
                )
            args, kwargs = saved.args, saved.kwargs
        args, kwargs = plain_arguments(args, kwargs)
        return type(self)(self._run, saved._replace(model=model, args=args, kwargs=kwargs))


def _with_fingerprint(call: Call, run: Run) -> Call:
    """With a note of the model's density, by which a later change is noticed."""
    return call._replace(fingerprint=fingerprint(call.bound, pooled(run.draws)))


def fit_of(run: Run, call: Call) -> ModelFit:
    return ModelFit(run, _with_fingerprint(call, run))


def reunited(fit: Fit, run: Run, model: Any, args: tuple, kwargs: Mapping | None) -> ModelFit:
    """A saved fit of the user's own model, with that model again."""
    if type(fit) is Fit:
        return fit_of(run, Call.of(model, args, kwargs))
    if not isinstance(fit, ModelFit):
        raise ValueError(
            f"The file holds a {type(fit).__name__}, which has its own model: leave model out."
        )
    return fit._with_model(model, args, kwargs)
