"""Latent features: the Indian buffet, its Gibbs moves, and species counts."""
