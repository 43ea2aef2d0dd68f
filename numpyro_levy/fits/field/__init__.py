"""A map of the intensity of points, or the rate of events in time, in one call."""
