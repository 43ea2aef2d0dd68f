"""NumPyro distributions built on the measures and the samplers."""
