"""Slips that leave a model running, but make it another one than its author meant."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_levy._arrays import as_array, is_traced
from numpyro_levy._checks import first_offender
from numpyro_levy.core.owners import index_past_the_end
from numpyro_levy.core.request import Site
from numpyro_levy.distributions.wrappers import laws_in, unmask
from numpyro_levy.infer.model import Snapshot, Values
from numpyro_levy.infer.simulation import holds_data


def _refuse_broadcasting(name: str, site: Site) -> None:
    """Only a plate, or a lone number, shows that a datum is meant to count several times."""
    law = site["fn"]
    inner = unmask(law)[0]
    expected = law.shape()[: len(law.shape()) - inner.event_dim]
    given = np.shape(site["value"])[: max(np.ndim(site["value"]) - inner.event_dim, 0)]
    try:
        joined = np.broadcast_shapes(expected, given)
    except ValueError:  # The distribution's own error names the shapes.
        return
    if np.prod(given) in (1, np.prod(joined)):
        return
    plates = {frame.dim - (law.event_dim - inner.event_dim) for frame in site["cond_indep_stack"]}
    if {axis for axis in range(-len(joined), 0) if joined[axis] > 1} - plates:
        raise ValueError(
            f'The data at "{name}" have shape {np.shape(site["value"])} and their distribution has '
            f"shape {law.shape()}, which broadcast to {np.prod(joined):,} terms. Give both the same "
            "shape, as with ravel() on a column of shape (n, 1)."
        )


def _refuse_missing_values(name: str, site: Site) -> None:
    """Our distributions and the user's own may give NaN a meaning. NumPyro's do not."""
    law, present = unmask(site["fn"])
    value = site["value"]
    is_numpyros = all(type(x).__module__.startswith("numpyro.") for x in laws_in(site["fn"]))
    if not is_numpyros or is_traced((value, present)) or as_array(value).dtype.kind != "f":
        return
    is_missing = np.isnan(as_array(value))
    if present is not None:
        is_missing = is_missing & np.reshape(present, np.shape(present) + (1,) * law.event_dim)
    if is_missing.any():
        raise ValueError(
            f'The site "{name}" observes {first_offender(name, as_array(value), is_missing)}. Leave '
            f"the missing values out, or mask them with .mask(~np.isnan({name}))."
        )


def refuse_stray_indices(snapshot: Snapshot, cure: str) -> None:
    """JAX reads the last entry for an index that is too large, where NumPy would raise an error."""

    def run(latents: Values) -> None:
        snapshot.model.run(latents)

    latents = {name: jnp.asarray(site["value"]) for name, site in snapshot.latents().items()}
    if found := index_past_the_end(run, latents):
        index, size = found
        raise ValueError(
            f"The model reads index {index} of a random array whose axis has {size} entries, which "
            f"count from 0 to {size - 1}. {cure}"
        )


def refuse_slips(snapshot: Snapshot) -> None:
    for name, site in snapshot.sites.items():
        first: Any = (*site.get("args", ()), None)[0]
        if site["type"] == "param" and (site["value"] is first or callable(first)):
            raise ValueError(
                f'The site "{name}" is a numpyro.param, which a sampler would leave at its initial '
                "value. Give it a prior with numpyro.sample, or write it as a constant."
            )
        if holds_data(site):
            _refuse_broadcasting(name, site)
            _refuse_missing_values(name, site)
    refuse_stray_indices(snapshot, "Number the groups from 0, as pandas.factorize does.")
