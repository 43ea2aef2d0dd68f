"""Bundled data, and the reader for users' files."""

from numpyro_levy.datasets.bundled import bci, bei, coal, faithful, fans, galaxies, gehan, lansing

__all__ = ["bci", "bei", "coal", "faithful", "fans", "galaxies", "gehan", "lansing"]
