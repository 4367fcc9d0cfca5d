"""The errors of a solution, and the loop that refines it."""
