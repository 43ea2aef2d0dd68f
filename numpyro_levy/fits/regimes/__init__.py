"""Regimes in time, in one call."""
