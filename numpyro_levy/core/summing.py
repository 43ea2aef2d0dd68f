"""Summing the labels of `draw` out, for a sampler that needs gradients.

The model runs once with stand-ins at its draws, which shows the values of all its other sites. Hidden
runs then score each unit under each atom, and one factor makes the trace's density the marginal one.
The draws become deterministic sites, which hold a draw from their posterior given everything else.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_levy._arrays import PyTree, flatten_rows, is_traced, take
from numpyro_levy.core.draw import RevisableSite, drawn_atom, draws_among
from numpyro_levy.core.random_measure import RandomMeasure
from numpyro_levy.core.request import DRAW_SITE, SUMMED_BY, Outline, Site, is_measure_site
from numpyro_levy.core.units import Draw, Units, Values, log_elements, site_values
from numpyro_levy.random.basic import choose_rows
from numpyro_levy.random.bits import key_from_digits
from numpyro_levy.special.quadrature import LOG_ZERO

FACTOR = "_summed_labels"


class Summing(Messenger):
    """It sums out the draws that nothing supplies, if a sampler supplies the measure.

    With `is_forced` it does so whoever runs the model. It serves one call.
    """

    def __init__(self, fn: Callable[..., Any], is_forced: bool = False) -> None:
        self.is_forced = is_forced
        # Each message's name and list of intermediates as it arrived. A draw replaces that list.
        self._arrivals: dict[int, tuple[str, Any]] = {}
        self._values: Values = {}
        self._summed: dict[str, Site] = {}
        # The sites after the first draw: those whose density is left to the factor, and the others.
        self._masked: list[str] = []
        self._unmasked: list[str] = []
        self._postponed: list[str] = []
        # A sampler that starts a chain seeds the model, and then overrules the measure's draw.
        self._is_starting = False
        super().__init__(fn)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = super().__call__(*args, **kwargs)
        if self._summed:
            self._sum_out(lambda: self.fn(*args, **kwargs))
        return result

    def process_message(self, msg: Site) -> None:
        if msg["type"] in ("sample", "param", "plate"):
            self._arrivals[id(msg)] = (msg["name"], msg.get("intermediates"))
        if msg["type"] == "deterministic" and self._summed:
            self._postponed.append(msg["name"])
            msg["stop"] = True
        if msg["type"] != "sample":
            return
        if msg["infer"].get(DRAW_SITE):
            msg["infer"][SUMMED_BY] = self
        elif self._summed and msg["is_observed"] and not _is_jacobian(msg["name"]):
            self._masked.append(msg["name"])
            msg["fn"] = msg["fn"].mask(False)
        elif self._summed and not is_measure_site(msg):
            self._unmasked.append(msg["name"])

    def postprocess_message(self, msg: Site) -> None:
        if id(msg) not in self._arrivals:
            return
        name, intermediates = self._arrivals.pop(id(msg))
        self._values[name] = msg["value"]
        if msg["type"] != "sample":
            return
        was_drawn = msg["intermediates"] is not intermediates
        has_key = msg["kwargs"]["rng_key"] is not None
        if is_measure_site(msg):
            self._is_starting |= has_key and not was_drawn
        is_wanted = self.is_forced or self._is_starting or not has_key
        if msg["infer"].get(SUMMED_BY) is self and was_drawn and is_wanted:
            if msg["scale"] is not None or not isinstance(msg, RevisableSite):
                raise ValueError(
                    f'The draw "{name}" is scaled, subsampled or inside scan, where its labels '
                    "cannot be summed out. Draw all its units in one whole plate, and index them."
                )
            self._summed[name] = msg

    def _sum_out(self, model: Callable[[], Any]) -> None:
        def run(values: Values) -> dict[str, Site]:
            with handlers.block():
                return handlers.trace(Outline(handlers.substitute(model, values))).get_trace()

        def log_terms(values: Values) -> Array:
            sites = run(constants | values)
            own = [log_elements(sites[name]).ravel() for name in scored]
            return jnp.concatenate([jnp.zeros(0), *own])

        sites = run(self._values)
        scored = [name for name in (*self._masked, *self._unmasked) if name in sites]
        is_fixed = {
            name: site["type"] == "plate" or site.get("is_observed") for name, site in sites.items()
        }
        constants = {name: x for name, x in self._values.items() if is_fixed.get(name)}
        latents = {
            name: x for name, x in self._values.items() if name in sites and not is_fixed[name]
        }

        log_factor = jnp.zeros(())
        num_readers = 0
        drawn: dict[str, Any] = {}
        for name, parts in draws_among({name: sites[name] for name in self._summed}).items():
            draw = Draw.of(parts, sites)
            g = drawn_atom(sites[draw.sites[0][1]]).g  # type: ignore[union-attr]
            units = _units(draw, g, log_terms, latents)
            num_readers = num_readers + (units.owners >= 0) + 2 * ~units.are_independent
            if not is_traced(num_readers) and (num_readers > 1).any():  # type: ignore[attr-defined]
                raise ValueError(
                    f'A term of the density reads several units of the draw "{name}", or another '
                    "draw as well, so their labels cannot be summed out. Use CRMGibbs or the default "
                    "method of fit_model, with a measure that nothing but draws depends on."
                )
            log_each, by_unit = log_marginals(draw, g, units)
            log_factor += log_each.sum()
            drawn |= site_values((draw,), by_unit)

        # The trace holds the unmasked sites' terms at the stand-ins, and lacks the masked ones.
        num_masked = sum(log_elements(sites[name]).size for name in self._masked)
        terms = log_terms(latents)
        is_unread = jnp.broadcast_to(num_readers == 0, terms.shape)
        log_factor += jnp.where(is_unread, terms, 0.0)[:num_masked].sum()
        log_factor -= jnp.where(is_unread, 0.0, terms)[num_masked:].sum()
        numpyro.factor(FACTOR, jnp.where(jnp.any(num_readers > 1), jnp.nan, log_factor))

        for name, site in self._summed.items():
            site.update(type="deterministic", value=drawn[name])
        final = run(self._values | drawn) if self._postponed else {}
        for name in self._postponed:
            numpyro.deterministic(name, final[name]["value"])


def _is_jacobian(name: str) -> bool:
    """NumPyro's samplers add these factors themselves, so a hidden run does not have them."""
    return name.endswith("_log_det")


def _units(
    draw: Draw, g: RandomMeasure, log_terms: Callable[[Values], Array], latents: Values
) -> Units:
    names = dict(draw.sites)
    like = g.base.build(
        lambda part, _: flatten_rows(latents[names[part]], len(draw.shape), draw.shape)
    )
    return Units.of(lambda x, others: log_terms(others | site_values((draw,), x)), like, latents)


def log_marginals(draw: Draw, g: RandomMeasure, units: Units) -> tuple[Array, PyTree]:
    """The log density of each unit's terms, and a draw of each unit's atom given those."""
    g, rank = g.normalize(), len(g.batch_shape)
    log_weights, atoms = g.log_jumps, g.stored_atoms
    if not g.shares_atoms:  # Atoms by units.
        atoms = jax.tree.map(lambda x: x.swapaxes(0, 1), flatten_rows(atoms, rank, draw.shape))
    if g.log_rest is not None:
        pool, log_shares = g.pool()
        log_weights = jnp.concatenate([log_weights, g.log_rest[..., None] + log_shares], -1)

        def with_pool(listed: Array, points: Array) -> Array:
            points = points if g.shares_atoms else points[:, None]
            points = jnp.broadcast_to(points, (len(points), *listed.shape[1:]))
            return jnp.concatenate([listed, points])

        atoms = jax.tree.map(with_pool, atoms, pool)
    fits = units.log_kernel(atoms) if g.shares_atoms else jax.vmap(units.log_each)(atoms)
    logits = jnp.maximum(flatten_rows(log_weights, rank, draw.shape).T + fits, LOG_ZERO)
    labels = choose_rows(key_from_digits(jax.lax.stop_gradient(g.log_jumps)), logits)
    by_unit = take(atoms, labels if g.shares_atoms else (labels, jnp.arange(draw.size)))
    log_each = jax.nn.logsumexp(logits, axis=0)
    return jnp.where(log_each < LOG_ZERO / 2, -jnp.inf, log_each), by_unit
