"""The one-line functions. They hold no numerics: each chooses an algorithm and calls it."""
