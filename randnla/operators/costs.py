"""What a computation costs, from the size of its problem alone.

The unit is a second on a nominal machine of two cores, at a script's first call. Only ratios
matter, and those vary little between machines. Nothing is timed, and nothing depends on the extras.
Each algorithm that a plan can hold registers its own `cost`, beside its code, from the parts here.
"""

from functools import singledispatch

import numpy as np
from attrs import evolve, frozen

from randnla.core.memory import fits_in_memory
from randnla.core.types import Array, DType, in_double
from randnla.operators.base import Operator
from randnla.operators.medium import INTEGERS, Evaluated, Medium

FLOP = 2e-11  # in a large product of float64 matrices
READ = 16 * FLOP  # streaming one float64 from memory
CALL = 3e-5  # the interpreter's share of one step of an iteration

_FETCH = 20 * READ  # one float64 from a fast disk, or over a network
_ROUND = 0.1  # a scheduler's share of one pass
_VECTOR = 3 * FLOP  # each vector's share of a product with one entry
_CONVERSION = 2  # reads of a number that cost as much as making it from an integer
_NONZERO = 0.55e-9  # reading one nonzero
_NONZERO_VECTOR = 0.27e-9  # each vector's share of a product with it
_UPDATE = 5e-9  # in a step of CG, for each entry of x
_QR_SLOWDOWN = 1.2  # of a flop in QR, when n is large
_QR_OVERHEAD = 330  # in columns: what makes a narrow QR slow per flop
_GRAM_OVERHEAD = 60  # the same for a Gram matrix
_CACHE_BYTES = 2**24
_FROM_CACHE = 0.1  # what reading from there costs, beside memory
_EIGH = 6  # flops in a Hermitian eigenproblem with all its vectors, over n³
_EIGH_OVERHEAD = 700  # in columns: what makes a small one slow per flop


@frozen(kw_only=True)
class Size:
    """All that the cost of a problem depends on. It reads no entry of the matrix.

    Attributes
    ----------
    m, n
        The longer side and the shorter one.
    entries
        How many are stored, or ``None`` if the matrix is known only by its products.
    dtype
        That of the work.
    medium
        That of the tall orientation.
    sides, k
        The right-hand sides, and the rank that is wanted.
    pairs
        The products of two nonzeros that make a sparse AᴴA, if a plan has counted them.
    """

    m: int
    n: int
    is_wide: bool
    entries: int | None
    dtype: DType
    medium: Medium
    sides: int = 1
    k: int = 1
    pairs: float | None = None

    @classmethod
    def of(cls, A: Operator, b: Array | None = None, *, k: int = 1) -> "Size":
        """Measure A, with its right-hand sides or its rank."""
        is_wide = A.shape[0] < A.shape[1]
        return cls(
            m=max(A.shape),
            n=min(A.shape),
            is_wide=is_wide,
            entries=A.stored_entries,
            dtype=A.dtype if b is None else np.result_type(A.dtype, b.dtype),
            medium=A.H.medium if is_wide else A.medium,
            sides=1 if b is None else b.size // len(b),
            k=k,
        )

    @property
    def has_all_entries(self) -> bool:
        """Whether every entry is stored somewhere, so that a band of rows is cheap to have."""
        return self.entries == self.m * self.n

    @property
    def is_sparse(self) -> bool:
        """Whether only some entries are stored."""
        return self.entries is not None and self.entries < self.m * self.n

    @property
    def is_dense(self) -> bool:
        """Whether all of A is in memory, or may be, so that a full factorisation hides no cost."""
        return self.has_all_entries and self.m * self.n * self.dtype.itemsize <= self.medium.room

    @property
    def has_integers(self) -> bool:
        """Whether it is an array of integers in memory."""
        return self.medium == INTEGERS

    def has_room(self, workspace: float) -> bool:
        """Tell whether all of A may be held here, with so many numbers in double precision."""
        is_allowed = self.m * self.n * self.dtype.itemsize <= self.medium.room
        return is_allowed and fits_in_memory(workspace, in_double(self.dtype))

    def in_double(self) -> "Size":
        """Return the same problem in double precision."""
        return evolve(self, dtype=in_double(self.dtype))


@singledispatch
def cost(algorithm: object, size: Size) -> float:
    """Return what a built-in should take on a problem of this size; infinity if it cannot fit."""
    raise TypeError(f"{type(algorithm).__name__} states no cost")


def flops(count: float, dtype: DType) -> float:
    """Arithmetic at the speed of a large matrix product."""
    return FLOP * count * dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)


def stream(count: float, dtype: DType) -> float:
    """Reading so many numbers from memory."""
    return READ * count * dtype.itemsize / 8


def fetch(size: Size) -> float:
    """One pass over a slow medium, beyond what it would cost in memory."""
    if not size.medium.is_slow:
        return 0.0
    numbers = 0 if size.medium.is_held else size.m * size.n * size.dtype.itemsize / 8
    return _ROUND + _FETCH * numbers


def fetch_bands(size: Size) -> float:
    """The same for every band of rows of the tall orientation."""
    return fetch(size) * size.medium.band_passes


def product(size: Size, vectors: int = 1) -> float:
    """One product AX. A matrix-free operator is taken to cost as much as a dense matrix."""
    if size.is_sparse:
        return CALL + fetch(size) + (size.entries or 0) * (_NONZERO + _NONZERO_VECTOR * vectors)
    entries = size.m * size.n
    arithmetic = flops(entries * vectors * _VECTOR / FLOP, size.dtype)
    if isinstance(size.medium, Evaluated):
        kept = size.medium.kept
        # A kept tile is read twice, or else is one of twice as many.
        reading = 2 * kept * stream(entries, size.dtype)
        return CALL + (1 - kept) * evaluation(size) + reading + arithmetic
    converting = stream(_CONVERSION * entries, size.dtype) if size.has_integers else 0.0
    return CALL + fetch(size) + converting + stream(entries, size.dtype) + arithmetic


def evaluation(size: Size, entries: float | None = None) -> float:
    """Computing so many entries of a kernel matrix; by default, all that differ."""
    if not isinstance(size.medium, Evaluated):
        return 0.0
    distinct = size.m * size.n / (2 if size.medium.is_symmetric else 1)
    return size.medium.entry_cost * (distinct if entries is None else entries)


def keeping(size: Size) -> float:
    """What the first product with a kernel matrix costs beyond the others."""
    return size.medium.kept * evaluation(size) if isinstance(size.medium, Evaluated) else 0.0


def cg_step(size: Size) -> float:
    """One step of conjugate gradients, for all the right-hand sides."""
    passes = 1 if size.sides == 1 else 3  # One vector is updated in place.
    return product(size, size.sides) + _UPDATE * size.n * size.sides * passes


def fused_pass(size: Size, vectors: int = 1) -> float:
    """One product Aᴴ(AX), which reads a matrix with all its entries only once."""
    both = 2 * product(size, vectors)
    if not size.has_all_entries:
        return both
    fetching = min(fetch_bands(size), 2 * fetch(size))
    return both - 2 * fetch(size) + fetching - stream(size.m * size.n, size.dtype)


def dense_copy(size: Size) -> float:
    """Reading all of A into a new array: by products, if there are no entries to read."""
    writing = 4 * stream(size.m * size.n, size.dtype)
    return writing + (product(size, size.n) if size.entries is None else fetch(size))


def gram(m: int, n: int, dtype: DType) -> float:
    """AᴴA for a dense m×n matrix."""
    return flops(m * n * (n + _GRAM_OVERHEAD), dtype)


def qr(m: int, n: int, dtype: DType) -> float:
    """Householder QR of an m×n matrix, m ≥ n, which is slow per flop when n is small."""
    return flops((2 * m * n - 2 * n * n / 3) * (_QR_SLOWDOWN * n + _QR_OVERHEAD), dtype)


def pivoting(size: Size) -> float:
    """What LAPACK's pivots add to QR: each reads all the columns that are left."""
    beyond_cache = max(1 - _CACHE_BYTES / (size.m * size.n * size.dtype.itemsize), _FROM_CACHE)
    return beyond_cache * stream((size.m - size.n / 3) * size.n**2, size.dtype)


def cholesky(n: int, dtype: DType) -> float:
    """Cholesky's factorisation of order n. LU takes twice as long."""
    return flops(n * n * (_QR_SLOWDOWN * n + _QR_OVERHEAD) / 3, dtype)


def eigh(n: int, dtype: DType) -> float:
    """A Hermitian eigenproblem of order n, with its vectors."""
    return flops(_EIGH * float(n) * n * (n + _EIGH_OVERHEAD), dtype)
