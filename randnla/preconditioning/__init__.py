"""Approximate inverses of semidefinite matrices, and the sparse factorisations behind them."""
