"""Covariances of coefficients, and leave-one-out errors."""
