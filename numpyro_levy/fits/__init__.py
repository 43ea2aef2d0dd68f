"""One-call fits: a default model for each family, and what users ask of its draws."""
