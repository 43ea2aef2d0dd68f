"""A sparse network, in one call."""
