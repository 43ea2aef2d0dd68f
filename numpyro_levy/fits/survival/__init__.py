"""Proportional hazards for a table, in one call."""
