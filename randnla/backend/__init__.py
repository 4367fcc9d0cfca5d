"""Arithmetic on explicit matrices: our compiled loops, their SciPy fallbacks, and raw LAPACK."""
