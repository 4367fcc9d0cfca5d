"""What a job must say of itself, and the parts that jobs share."""

from abc import ABC, abstractmethod

import numpy as np

FLOP = 1 / 60e9  # seconds, in a matrix product on two cores
PASS = 1e-9  # seconds for an entry, in a product with a vector
COPY = 2e-8  # seconds for an entry, to make it and for each side to copy it into fresh memory


class Job(ABC):
    """What is asked of a matrix: our line, the lines that people type today, and the judge."""

    def accepts(self, matrix):
        """Tell whether the job makes sense at these sizes."""
        return True

    def entries(self, matrix):
        """Return how many numbers the largest arrays hold."""
        return matrix.entries

    @abstractmethod
    def seconds(self, matrix):
        """Reckon the time of the peers and the truth. A factor of two does not matter."""

    @abstractmethod
    def race(self, matrix, seed):
        """Make the matrix and the other data, and return the `Race`."""


def squaring_seconds(matrix):
    """Reckon the time to copy a dense matrix and to form the Gram matrix of its short side."""
    return matrix.entries * (COPY + FLOP * min(matrix.shape))


def gaussian(shape, seed):
    return np.random.default_rng(seed).standard_normal(shape)
