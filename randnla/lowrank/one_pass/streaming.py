"""The SVD of a matrix that arrives in blocks of rows, and is never whole."""

import threading
import warnings
from copy import deepcopy
from typing import Any, NamedTuple, Self

import numpy as np

from randnla.core.checks import as_array, check_count, check_rank, count_axes
from randnla.core.components import stands_for_call
from randnla.core.homes import public
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator, draw_key
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.one_pass.spectral import SinglePassSVD, ThreeSketches
from randnla.lowrank.results import SVDResult, svd_result
from randnla.norms.residual import FrobeniusErrorEstimator, Probes, draw_probes
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.passes import RowPass
from randnla.operators.storage.factored import FactoredOperator


class _Sums(NamedTuple):
    """The operators, with S₁ and the probes side by side in X, and the sketches so far."""

    operators: ThreeSketches
    X: Array
    AX: Array
    S2A: Array
    S3A: Array


@public
class StreamingSVD:
    """Accumulate the sketches of `SinglePassSVD` from blocks of rows, which may come in any order.

    The matrix is the sum of all the blocks, each at its place: rows that never come are zero, and
    rows that come twice are added. With the same seed, the result is that of `algorithm` on the
    whole matrix. It holds about (2k + 18)·m + (8k + 38)·n numbers, in the dtype of the first block.

    Threads may share one stream. Processes each keep their own, from one seed, and `merge` them.

    Parameters
    ----------
    shape, k
        Those of the whole matrix, and the rank.
    algorithm
        Sets the distribution and the sizes of the sketches. It is never called, so a subclass that
        overrides ``__call__`` gets a warning.
    rng
        Anything that `numpy.random.default_rng` accepts.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        k: int,
        *,
        algorithm: SinglePassSVD | None = None,
        rng: RNGLike = None,
    ) -> None:
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise ValueError(f"shape must be a pair of integers, not {shape!r}")
        if not isinstance(algorithm, SinglePassSVD | None):
            raise TypeError(f"algorithm must be an instance of SinglePassSVD, not {algorithm!r}")
        if algorithm is not None and not stands_for_call(algorithm, "_draw"):
            warnings.warn(
                f"{type(algorithm).__name__} overrides __call__, which a stream cannot run, as its "
                "matrix is never whole. Only its sketches and sizes are used.",
                stacklevel=2,
            )
        self._shape = (check_count(shape[0], "shape[0]"), check_count(shape[1], "shape[1]"))
        self._k = check_rank(k, self)
        self._algorithm = algorithm or SinglePassSVD()
        self._rng = as_generator(rng)
        self._key = draw_key(deepcopy(self._rng))
        self._sums: _Sums | None = None
        self._next_row = 0
        self._lock = threading.Lock()

    @property
    def shape(self) -> tuple[int, int]:
        """That of the whole matrix."""
        return self._shape

    @property
    def k(self) -> int:
        """The rank."""
        return self._k

    def update(self, block: MatrixLike, *, row: int | None = None) -> None:
        """Add rows, or a single one, from `row` on; by default, after the last that were added.

        After a `merge`, that is the later of the two streams' places. A block that is refused
        leaves the stream as it was.
        """
        if getattr(block, "shape", None) == (0, self._shape[1]):
            return
        is_row = count_axes(block, "block") == 1
        B = as_operator(as_array(block, "block")[None] if is_row else block, name="block")
        with self._lock:
            start = self._next_row if row is None else check_count(row, "row", 0)
            rows = slice(start, start + B.shape[0])
            m, n = self._shape
            if B.shape[1] != n or rows.stop > m:
                raise ValueError(
                    f"a block of shape {B.shape} at row {start} does not fit a {m}×{n} matrix"
                )
            sums = self._sums or self._blank(B)
            if B.dtype.kind == "c" and sums.X.dtype.kind != "c":
                raise TypeError("block is complex, but the first was real; make that complex too")

            # One read of the block gives its rows of AX, and its terms of S₂A and S₃A.
            _, S2, S3, _ = sums.operators
            X = sums.X
            left = S2[:, rows], S3[:, rows]
            job = RowPass(
                lambda band, part: (band @ X, tuple(S[:, part] @ band for S in left)),
                has_long_output=True,
            )
            BX, (S2B, S3B) = B.run_pass(job)
            self._add(sums, rows, np.asarray(BX), S2B, S3B)
            self._next_row = rows.stop

    def merge(self, other: "StreamingSVD") -> Self:
        """Add what `other` has seen, and return this stream. `other` is left as it was."""
        if not isinstance(other, StreamingSVD):
            raise TypeError(f"other must be a StreamingSVD, not {type(other).__name__}")
        for name, ours, theirs in (
            ("shapes", self._shape, other._shape),
            ("ranks", self._k, other._k),
            ("algorithms", self._algorithm, other._algorithm),
        ):
            if ours != theirs:
                raise ValueError(
                    f"cannot merge streams of different {name}: {ours!r} and {theirs!r}"
                )
        if self._key != other._key:
            raise ValueError("cannot merge streams of different seeds; give each the same integer")
        added = other._snapshot()
        if added is None:
            return self

        with self._lock:
            sums = self._sums
            if sums is None:
                self._sums = added
            elif sums.X.dtype != added.X.dtype:
                raise ValueError(
                    f"cannot merge streams of different dtypes: {sums.X.dtype} and {added.X.dtype}"
                )
            elif sums.S3A.shape != added.S3A.shape:
                raise ValueError("cannot merge a stream begun inside literal with another")
            else:
                self._add(sums, slice(None), added.AX, added.S2A, added.S3A)
            self._next_row = max(self._next_row, other._next_row)
        return self

    def result(self) -> SVDResult:
        """Return the rank-k SVD of the matrix so far. The stream can go on afterwards."""
        sums = self._snapshot()
        if sums is None:
            raise ValueError("the stream is empty; call update first")
        operators, X, AX, S2A, S3A = sums
        l = operators.S1.shape[1]
        U, s, Vh = operators.svd(AX[:, :l], S2A, S3A, self._k)

        # The columns of X after S₁ are probes, which measure the error without A.
        R = s[:, None] * Vh
        fit = FactoredOperator(U, R)
        probes = Probes(X[:, l:], AX[:, l:], None)
        estimator = FrobeniusErrorEstimator(fit, self._rng, precise=True, probes=probes)
        truncation = Truncation.whole(estimator, U, R, None)
        return svd_result(U, s, Vh, self._k, truncation.diagnostics(self._algorithm, fit))

    def _blank(self, B: Operator) -> _Sums:
        m, n = self._shape
        rng = deepcopy(self._rng)
        dtype = B.dtype
        operators = self._algorithm._draw(self._shape, self._k, dtype, rng)
        S1, S2, S3, _ = operators
        X = blocks.join(S1.toarray(), draw_probes(B, rng, precise=False))
        shapes = (m, X.shape[1]), (S2.shape[0], n), (S3.shape[0], n)
        require_memory(sum(a * b for a, b in shapes), dtype, f"The sketches of a {m}×{n} matrix")
        return _Sums(operators, X, *(np.zeros(shape, dtype) for shape in shapes))

    def _add(self, sums: _Sums, rows: slice, *terms: Array) -> None:
        """Change nothing until all three totals are known to be finite."""
        with np.errstate(all="ignore"):
            AX, S2A, S3A = (
                (total + term).astype(total.dtype, copy=False)
                for total, term in zip((sums.AX[rows], sums.S2A, sums.S3A), terms, strict=True)
            )
        if not all(map(blocks.is_finite, (AX, S2A, S3A))):
            raise ValueError(f"the sketches would overflow {AX.dtype}; rescale the rows")
        sums.AX[rows] = AX
        self._sums = sums._replace(S2A=S2A, S3A=S3A)

    def _snapshot(self) -> _Sums | None:
        with self._lock:
            return self._sums and self._sums._replace(AX=self._sums.AX.copy())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sums": self._snapshot(), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        return f"StreamingSVD({self._shape}, {self._k})"
