"""`fit_mixture`: column types, the default model, the fit and its file."""
