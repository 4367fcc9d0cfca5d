"""Low-rank approximation: power iteration, range finders, QB and SVD."""
