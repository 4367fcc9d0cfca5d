"""A case is a job on a matrix. Each has sizes, which a seed can draw anew."""

from dataclasses import dataclass, fields, replace
from zlib import crc32

import numpy as np

from benchmarks.race.inputs import Matrix
from benchmarks.race.jobs import Job

MAX_SECONDS = 6  # for the peers and the truth of a drawn case, as its job reckons them
MAX_ENTRIES = 80_000_000  # 640 MB in double precision, of which a peer may hold a few copies
_ATTEMPTS = 10_000


@dataclass(frozen=True)
class Case:
    """The sizes are the fields of the job and of the matrix that are declared as `int`."""

    name: str
    job: Job
    matrix: Matrix
    seed: int = 0  # of the data

    @property
    def sizes(self):
        return _sizes(self.matrix) | _sizes(self.job)

    def is_valid(self):
        return self.matrix.is_valid() and self.job.accepts(self.matrix)

    def is_affordable(self):
        is_small = self.job.entries(self.matrix) <= MAX_ENTRIES
        return is_small and self.job.seconds(self.matrix) <= MAX_SECONDS

    def drawn(self, seed):
        """Return the case with other data, and with each size within a decade of this one's."""
        rng = np.random.default_rng([seed, crc32(self.name.encode())])
        data_seed = int(rng.integers(1, 2**31))
        for _ in range(_ATTEMPTS):
            job = _resized(self.job, rng)
            matrix = _resized(self.matrix, rng)
            case = Case(self.name, job, matrix, seed=data_seed)
            if case.is_valid() and case.is_affordable():
                return case
        raise ValueError(f"no sizes within a decade of those of {self.name} will do")

    def race(self):
        return self.job.race(self.matrix, self.seed)


def _sizes(part):
    return {size.name: getattr(part, size.name) for size in fields(part) if size.type is int}


def _resized(part, rng):
    sizes = {}
    for name, size in _sizes(part).items():
        sizes[name] = max(1, round(size * 10 ** rng.uniform(-1, 1)))
    return replace(part, **sizes)
