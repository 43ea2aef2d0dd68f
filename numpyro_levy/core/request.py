"""What a `crm` call tells the handlers above it, and a handler that answers with a level."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from numpyro_levy._arrays import PyTree, is_traced
from numpyro_levy.core.atoms import AtomLaw
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.distributions.ferguson_klass import require_measure
from numpyro_levy.measures import GeneralizedGammaProcess, LevyMeasure, StableBetaProcess

Site = dict[str, Any]
# An inhomogeneous measure's level is matched at this many points of its base.
LOCATIONS_FOR_LEVEL = 32
# Enough atoms to show how a model uses a measure, when only its structure is wanted.
OUTLINE_LEVEL = 5
# The key of a site's `infer` dict that marks it as one of a measure's own.
MEASURE_SITE = "is_crm_site"
# The keys that mark a site of `draw`, and that name the handler which may sum it out.
DRAW_SITE, SUMMED_BY = "is_draw_site", "summed_by"


class _LastName(Messenger):
    """Learn a site's name once the scopes around it have added their prefixes."""

    def postprocess_message(self, msg: Site) -> None:
        self.name = msg.get("name", "")


@dataclasses.dataclass(eq=False)
class Request:
    """The value of a message of type "crm". Handlers fill in the fields that have defaults."""

    name: str
    levy: Any  # A LevyMeasure, or a function from an atom to one.
    base: AtomLaw
    parent: RandomMeasure | None
    truncation: int | None
    keep: bool
    has_fixed_parts: bool
    # The moment_match that is asked for a level if nothing else gives one.
    matcher: Any = None
    # The level that an Outline has given.
    given_level: int | None = None
    # A level that the posterior has shown to be needed.
    least_level: int = 0
    # Why the matched level cannot serve a gradient sampler, if it cannot.
    refusal: str = ""
    # The jump site's law, which moment_match flags if more data appear than it foresaw.
    law: Any = None
    # The name with the prefixes of all enclosing scopes.
    prefix: str = ""
    # The distribution that `crm` gave each of its sites, by the site's full name.
    site_laws: dict[str, Distribution] = dataclasses.field(default_factory=dict)

    @property
    def located(self) -> bool:
        return not isinstance(self.levy, LevyMeasure)

    @property
    def is_finite(self) -> bool:
        """Whether a constant negative discount makes the number of jumps finite."""
        if not isinstance(self.levy, GeneralizedGammaProcess | StableBetaProcess):
            return False
        discount = self.levy.discount
        return not isinstance(discount, jax.Array) and bool(np.all(discount < 0))

    @property
    def jump_site(self) -> str:
        return f"{self.prefix}_log_jumps"

    def sample(self, name: str, law: Distribution) -> Array:
        with (last := _LastName()):
            value = numpyro.sample(name, law, infer={MEASURE_SITE: True})
        self.site_laws[last.name] = law
        return value

    def sample_jumps(self, law: Distribution) -> Array:
        self.law = law
        value = self.sample(f"{self.name}_log_jumps", law)
        self.prefix = list(self.site_laws)[-1].rpartition("_log_jumps")[0]
        return value if is_traced(value) else jnp.asarray(value)

    def levy_at(self, atoms: PyTree) -> LevyMeasure:
        """The measure at each atom, as one batched measure."""
        if not self.located:
            return self.levy
        return jax.vmap(lambda atom: require_measure(self.levy(atom)))(atoms)

    def typical_levy(self) -> LevyMeasure:
        return self.levy_at(self.base.pool(LOCATIONS_FOR_LEVEL)) if self.located else self.levy

    def require_matcher(self) -> Any:
        if self.matcher is None:
            raise ValueError(
                f'crm("{self.name}") has truncation = None and no handler to choose it. Decorate '
                "the model with @moment_match(tolerance=0.01), or give crm a truncation."
            )
        return self.matcher


@contextlib.contextmanager
def explaining_sampled_measures() -> Iterator[None]:
    """NumPyro refuses a measure before any handler sees the site, so only its error can be helped."""
    try:
        yield
    except TypeError as error:
        if "but received RandomMeasure" not in str(error):
            raise
        raise TypeError(
            'A random measure is no distribution. For θ ~ G, write nl.draw("theta", g) in place of '
            "numpyro.sample."
        ) from error


def is_measure_site(site: Site) -> bool:
    return site["type"] == "sample" and site["infer"].get(MEASURE_SITE, False)


class AtLeast(Messenger):
    """For one run of a model, raise the levels of its `crm` calls, in their order, to at least these."""

    def __init__(self, levels: Sequence[int]) -> None:
        self._left = iter(levels)
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "crm":
            msg["value"].least_level = next(self._left, 0)


class Outline(Messenger):
    """Collect a model's `crm` requests, and give each its level so that none has to be matched.

    `levels` follows the order of the calls, and calls past its end get a few atoms. None, for one
    level or for all, leaves the choice to the model. A site takes the size of a value that is
    substituted into it anyway. The sites of `draw` stay latent, unless a handler is forced to sum them.
    """

    def __init__(
        self, fn: Callable[..., Any] | None = None, levels: Sequence[int | None] | None = ()
    ) -> None:
        self.levels = levels
        self.requests: list[Request] = []
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "crm":
            if self.levels is not None:
                index = min(len(self.requests), len(self.levels))
                msg["value"].given_level = (*self.levels, OUTLINE_LEVEL)[index]
            self.requests.append(msg["value"])
        summing = msg.get("infer", {}).get(SUMMED_BY)
        if summing is not None and not summing.is_forced:
            del msg["infer"][SUMMED_BY]
