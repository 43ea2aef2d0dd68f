"""Gibbs sampling of infinite mixtures."""
