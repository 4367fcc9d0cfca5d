"""The deterministic parts: orthogonalisation and iterative solvers."""
