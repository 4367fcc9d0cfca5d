"""Least squares, with a ridge penalty or without, for tall and wide matrices."""
