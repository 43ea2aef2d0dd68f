"""How many more species further sampling would find, in one call."""
