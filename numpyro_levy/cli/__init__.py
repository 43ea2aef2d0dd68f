"""The `numpyro-levy` command."""
