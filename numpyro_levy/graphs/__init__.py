"""Sparse networks on completely random measures."""
