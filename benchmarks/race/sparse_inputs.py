"""Sparse matrices of the kinds that people have: counts, one-hot tables, graphs and meshes."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from benchmarks.race.inputs import Cells, Matrix, Points, Table
from benchmarks.sparse_problems import graph_laplacian, one_hot, public_matrix


@dataclass(frozen=True)
class SparseCells(Cells):
    """The same counts, in CSR. About a tenth are nonzero."""

    is_sparse = True

    @property
    def entries(self):
        return self.m * self.n // 10

    def is_valid(self):
        return self.m * self.n <= 10**8  # They are made dense.

    def make(self, seed):
        return sp.csr_array(super().make(seed))


@dataclass(frozen=True)
class Ratings(Table):
    """Users by items, or documents by words: both follow a power law."""

    count: int
    is_sparse = True

    @property
    def entries(self):
        return self.count

    def is_valid(self):
        return 2 * max(self.shape) <= self.count <= self.m * self.n / 10

    def make(self, seed):
        rng = np.random.default_rng(seed)
        rows = (self.m * rng.random(self.count) ** 1.5).astype(np.int32)
        columns = (self.n * rng.random(self.count) ** 3).astype(np.int32)
        stars = rng.integers(1, 6, self.count).astype(float)
        return sp.csr_array((stars, (rows, columns)), shape=self.shape)


class OneHot(Matrix):
    """A table of a few factors and covariates, with more rows than columns."""

    is_sparse = True

    @property
    def entries(self):
        return 4 * self.shape[0]

    def is_valid(self):
        return self.shape[0] >= 2 * self.shape[1]


@dataclass(frozen=True)
class Workers(OneHot):
    """Worker, firm and year of each row. A twentieth move each year, and not far."""

    workers: int
    years: int

    @property
    def shape(self):
        return self.workers * self.years, self.workers + self.workers // 20 + self.years

    def make(self, seed):
        rng = np.random.default_rng(seed)
        firms = self.workers // 20
        panel = (self.workers, self.years)
        has_moved = rng.random(panel) < 0.05
        moves = np.where(has_moved, np.round(20 * rng.standard_normal(panel)), 0)
        firm = rng.integers(firms, size=(self.workers, 1)) + moves.cumsum(axis=1).astype(int)
        worker, year = np.indices(panel)
        return one_hot(worker.ravel(), firm.ravel() % firms, year.ravel())


@dataclass(frozen=True)
class Pupils(OneHot):
    """Pupils nested in classes, crossed with teachers, beside two covariates."""

    m: int

    @property
    def shape(self):
        return self.m, self.m // 10 + 2 * (self.m // 40) + 2

    def make(self, seed):
        rng = np.random.default_rng(seed)
        pupil = rng.integers(self.m // 10, size=self.m)
        teacher = rng.integers(self.m // 40, size=self.m)
        return one_hot(pupil, pupil // 4, teacher, covariates=rng.standard_normal((2, self.m)))


@dataclass(frozen=True)
class Sales(OneHot):
    """A shop and a calendar year, in float32."""

    m: int
    shops: int

    @property
    def shape(self):
        return self.m, self.shops + 1

    def make(self, seed):
        rng = np.random.default_rng(seed)
        shop = rng.integers(self.shops, size=self.m)
        year = rng.integers(2015, 2024, self.m).astype(float)
        return one_hot(shop, covariates=[year]).astype(np.float32)


@dataclass(frozen=True)
class Indicators(OneHot):
    """Three independent factors."""

    m: int
    levels: int

    @property
    def shape(self):
        return self.m, 3 * self.levels

    def make(self, seed):
        return one_hot(*np.random.default_rng(seed).integers(self.levels, size=(3, self.m)))


@dataclass(frozen=True)
class Public(Matrix):
    """A small matrix of the SuiteSparse collection. Only its right-hand sides can be drawn."""

    name: str
    is_sparse = True
    # These bound all that the race has.
    shape = (15_000, 15_000)
    entries = 100_000
    factoring_seconds = 0.1

    def make(self, seed):
        return public_matrix(self.name)


class Square(Matrix):
    """A graph or a mesh, which has an `order` and about `factoring_seconds` of work for SuperLU."""

    is_sparse = True

    @property
    def shape(self):
        return self.order, self.order

    @property
    def entries(self):
        return 10 * self.order


@dataclass(frozen=True)
class Neighbours(Square):
    """The weights of the graph that joins each point to the 15 nearest."""

    order: int
    is_normalised: bool = False

    @property
    def factoring_seconds(self):
        return 2e-8 * self.order**2

    def make(self, seed):
        X = Points(self.order, 12).make(seed)
        nearest = KDTree(X).query(X, 16, workers=-1)[1][:, 1:].astype(np.int32)
        rows = np.arange(self.order, dtype=np.int32).repeat(15)
        W = sp.csr_array((np.ones(len(rows)), (rows, nearest.ravel())), shape=self.shape)
        W = sp.csr_array(W + W.T) / 2
        if self.is_normalised:
            scale = sp.diags_array(W.sum(axis=1) ** -0.5)
            return sp.csr_array(scale @ W @ scale)
        return W


@dataclass(frozen=True)
class Hubs(Square):
    """I plus the Laplacian of a tree in which a few vertices have most of the neighbours."""

    order: int

    @property
    def factoring_seconds(self):
        return 5e-6 * self.order

    def make(self, seed):
        child = np.arange(1, self.order, dtype=np.int32)
        share = np.random.default_rng(seed).random(len(child)) ** 40
        parent = (child * share).astype(np.int32)
        W = sp.csr_array((np.ones(len(child)), (child, parent)), shape=self.shape)
        return graph_laplacian(W + W.T, shift=1.0)


def _grid(*sides):
    lines = [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    L = lines[0]
    for line in lines[1:]:
        L = sp.kronsum(L, line)
    return sp.csr_array(L)


@dataclass(frozen=True)
class Membrane(Square):
    """The Laplacian of a grid, which is fixed at its edges."""

    width: int
    height: int

    @property
    def order(self):
        return self.width * self.height

    @property
    def factoring_seconds(self):
        return 3e-8 * self.order * min(self.width, self.height)

    def make(self, seed):
        return _grid(self.width, self.height)


@dataclass(frozen=True)
class Plate(Membrane):
    """The square of that."""

    @property
    def factoring_seconds(self):
        return 6 * super().factoring_seconds

    def make(self, seed):
        L = super().make(seed)
        return L @ L


@dataclass(frozen=True)
class Convection(Membrane):
    """Diffusion with a drift, by upwind differences."""

    def make(self, seed):
        drifts = [
            sp.diags_array([-0.3, 0.3], offsets=[-1, 0], shape=(n, n))
            for n in (self.width, self.height)
        ]
        return sp.csr_array(super().make(seed) + sp.kronsum(*drifts))


@dataclass(frozen=True)
class Stokes(Membrane):
    """Slow flow on a staggered grid, with one pressure fixed: a saddle point."""

    @property
    def order(self):
        return 3 * self.width * self.height - self.width - self.height - 1

    @property
    def factoring_seconds(self):
        return 10 * super().factoring_seconds

    def make(self, seed):
        width, height = self.width, self.height
        across, down = (
            sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in (width, height)
        )
        parts = [sp.kron(down, sp.eye_array(width)), sp.kron(sp.eye_array(height), across)]
        gradient = sp.vstack(parts).tocsr()[:, 1:] * width
        viscosity = sp.block_diag([_grid(width, height - 1), _grid(width - 1, height)]) * width**2
        return sp.block_array([[viscosity, gradient], [gradient.T, None]], format="csr")


@dataclass(frozen=True)
class Volume(Square):
    """The Laplacian of a three-dimensional grid."""

    width: int
    height: int
    depth: int

    @property
    def _sides(self):
        return self.width, self.height, self.depth

    @property
    def order(self):
        return math.prod(self._sides)

    @property
    def factoring_seconds(self):
        section = self.order / max(self._sides)
        return 1e-8 * self.order * section**1.5

    def is_valid(self):
        return min(self._sides) >= 2

    def make(self, seed):
        return _grid(*self._sides)
