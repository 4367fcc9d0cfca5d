"""The one view of a matrix that algorithms have, with a file for each storage."""
