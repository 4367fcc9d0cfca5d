"""Estimates of traces, diagonals and spectra, with intervals that cover the whole error."""
