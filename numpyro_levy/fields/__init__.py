"""Poisson fields: the likelihood, its Gibbs moves, and the intensity of a fit."""
