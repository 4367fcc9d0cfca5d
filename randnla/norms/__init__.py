"""Estimates of norms and of approximation errors."""
