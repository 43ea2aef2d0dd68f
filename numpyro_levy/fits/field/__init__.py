"""A map of the intensity of points, or the rate of events in time, in one call."""

from numpyro_levy.fits.field.fit import fit_field
from numpyro_levy.fits.field.result import FieldFit

__all__ = ["FieldFit", "fit_field"]
