"""Infinite mixtures: the likelihood, its Gibbs moves, and what users read from its draws."""
