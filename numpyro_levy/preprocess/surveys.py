"""Counts of species in long form, with a row for each find."""

import re
from typing import Any

import numpy as np
import pandas as pd

from numpyro_levy._names import composed

SUFFIX = r"([\W_]*(id|no|nr|number|name|code))?"
SITE = re.compile(rf"(?i)(site|plot|station|sample|quadrat|transect|island|trap|location){SUFFIX}")
SPECIES = re.compile(rf"(?i)(species|taxon|taxa|otu|spp?|scientific[\W_]*name){SUFFIX}")
COUNT = re.compile(
    r"(?i)n|(individual[\W_]*)?counts?|abundance|individuals|number|freq(uency)?|value"
)


def _roles(table: Any) -> list[Any]:
    """The columns of the site, the species and the count. Each may be None."""
    roles = [
        next((name for name in table if pattern.fullmatch(str(name).strip())), None)
        for pattern in (SITE, SPECIES, COUNT)
    ]
    texts = [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]
    if table.shape[1] == 3 and texts == list(table)[:2] and table[texts[0]].duplicated().any():
        return [*texts[:: -1 if roles[1] == texts[0] else 1], table.columns[2]]
    others = [name for name in table if name not in (*roles, *texts)]
    if roles[1] is None or (roles[2] is None and len(others) > 1):  # A row for each species.
        return [None] * 3
    if roles[2] is None and others and table.shape[1] == 3 - (roles[0] is None):
        roles[2] = others[0]
    return roles


def is_long_form(table: Any) -> bool:
    return hasattr(table, "columns") and _roles(table)[1] is not None


def has_species_in_rows(table: Any) -> bool:
    """Whether its index, or the first column of a wide table, is named for the species."""
    if not hasattr(table, "columns") or is_long_form(table):
        return False
    return any(SPECIES.fullmatch(str(x).strip()) for x in (table.index.name, *table.columns[:1]))


def from_long_form(table: Any, effort: Any) -> tuple[Any, Any]:
    """Sites by species, and each site's effort. With no column of sites, the abundances."""
    site, species, count = _roles(table)
    for name in (site, species, count):
        if name is not None and table[name].isna().any():
            row = table.index[table[name].isna().argmax()]
            raise ValueError(f'Column "{name}" is empty in row {row}: fill or remove that row.')
    counts = pd.Series(1, table.index) if count is None else pd.to_numeric(table[count])
    if (counts < 0).any():
        raise ValueError(f'Column "{count}" holds {counts.min()}: counts cannot be negative.')
    keys = [table[x].astype(object).map(composed) for x in (site, species) if x is not None]
    totals = counts.groupby(keys).sum()
    if site is None:
        return totals, effort
    if effort is not None and len(effort) == len(table):
        each = pd.Series(np.asarray(effort), table.index).groupby(keys[0])
        if (each.nunique() > 1).any():
            raise ValueError(
                f"effort differs within site {each.nunique().idxmax()!r}: give it one."
            )
        effort = each.first().to_numpy()
    return totals.unstack(fill_value=0), effort
