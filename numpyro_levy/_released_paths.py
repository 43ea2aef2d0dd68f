"""Import paths that a released manual showed, and where those modules are now."""

import sys
import types

MOVED = {
    "analysis.fit": "fits.table.fit",
    "analysis.plot": "plot",
    "features.species": "fits.species.fit",
    "survival.regression": "fits.survival.fit",
    "tables": "fits.table",
    "tables.result": "fits.table.result",
    "distributions.random_measure": "core.random_measure",
    "distributions.survival": "survival",
    "distributions.survival.posterior": "survival.posterior",
}


def register(package: str) -> None:
    """Make each old path an alias of its module, which must have been imported."""
    aliases = {old: sys.modules[f"{package}.{new}"] for old, new in MOVED.items()}
    for old, module in ({"analysis": types.ModuleType(f"{package}.analysis")} | aliases).items():
        sys.modules[f"{package}.{old}"] = module
        parent, _, name = f"{package}.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
