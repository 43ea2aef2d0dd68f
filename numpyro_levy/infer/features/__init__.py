"""Gibbs sampling of latent feature models."""
