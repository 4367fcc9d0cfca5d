"""The sketch or the square of A, its factor, and the corrections that those give."""
