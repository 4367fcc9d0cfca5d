"""The sparse route: normal equations, their null spaces, and LU factors."""
