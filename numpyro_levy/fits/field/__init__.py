"""A map of the intensity of points, or the rate of events in time, in one call."""

# The API reference shows the class under this path.
from numpyro_levy.fits.field.result import FieldFit

__all__ = ["FieldFit"]
