"""The bases of algorithms and results, errors, argument checks and random streams."""
