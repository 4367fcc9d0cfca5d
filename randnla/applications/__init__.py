"""Decompositions that are built on a low-rank approximation."""
