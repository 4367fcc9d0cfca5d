"""Regularised quadratics: (G + μI)x = h for a positive semidefinite G."""
