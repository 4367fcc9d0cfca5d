"""The least-squares and saddle point solvers."""
