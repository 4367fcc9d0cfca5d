"""Holding the hooks of an operator to the matrix that its products describe."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

import randnla as rn
from randnla.core.scaling import norm
from randnla.core.types import Array, eps, in_double
from randnla.operators.base import Operator, densified
from randnla.operators.passes import RowPass, all_rows
from randnla.testing.matrices import gaussian
from randnla.testing.problems import Cases, require

_MOST_ENTRIES = 2**22  # All of them are read, many times.
_DIGITS = 0.6  # the share of them that a hook must have right
_WIDTH = 3  # of a block: few columns, but more than one


class Storage:
    """The cases of each line, for an operator. The truth is its product with the identity."""

    def __init__(self, A: Operator) -> None:
        if A.shape[0] * A.shape[1] > _MOST_ENTRIES:
            raise ValueError(f"check reads every entry, so give it a small operator, not {A.shape}")
        self._A = A

    def lines(self) -> dict[str, Cases]:
        return {
            "values": self._products(self._A.dtype),
            "types": self._products(in_double(self._A.dtype)),
            "complex": self._products(np.result_type(self._A.dtype, np.complex64)),
            "entries": self._entries(),
            "passes": self._passes(),
            "views": self._views(),
        }

    @cached_property
    def _D(self) -> Array:
        return np.asarray(self._A.product(np.eye(self._A.shape[1], dtype=self._A.dtype)))

    def _products(self, dtype: Any) -> Cases:
        A = self._A
        m, n = self._A.shape
        X, Y = (gaussian((length, _WIDTH), dtype=dtype, rng=length) for length in (n, m))
        w = np.linspace(1, 2, m, dtype=X.real.dtype)
        S = rn.SASO()(min(m, 2 * _WIDTH), m, rng=0, dtype=dtype)
        product = partial(self._product, np.result_type(A.dtype, dtype))
        yield product("product", lambda D: D @ X, X)
        yield product("product", lambda D: D @ X[:, :1], X[:, :1])
        yield product("adjoint_product", lambda D: D.conj().T @ Y, Y)
        yield product("sparse_product", lambda D: D @ X, csr_array(X))
        yield self._case("sketched", lambda D: S.toarray() @ D, S)
        fused = partial(self._case, "fused_product")
        yield fused(lambda D: D.conj().T @ (D @ X), X, part=1)
        yield fused(lambda D: D @ X + Y, X, Y, part=0)
        yield fused(lambda D: w[:, None] * (D @ X + Y), X, Y, w, part=0)
        yield fused(lambda D: D.conj().T @ (w[:, None] * (D @ X + Y)), X, Y, w, part=1)

    def _entries(self) -> Cases:
        m, n = self._A.shape
        case = self._case
        I = np.array([m - 1, 0, m // 2, 0])
        J = np.array([n // 2, n - 1, 0, 0])
        yield case("read_rows", lambda D: D[I], I)
        yield case("read_columns", lambda D: D[:, J], J)
        yield case("read_band", lambda D: D[m // 3 :], m // 3, m)
        yield case("read_submatrix", lambda D: D[np.ix_(I, J)], I, J)
        yield case("read_diagonal", np.diagonal)
        yield case("read_norm", norm, may_decline=True)
        yield case("read_nonzeros", lambda D: D, may_decline=True)
        S = self._A
        if isinstance(S, rn.SketchOp) and S.long_axis:
            X, Y = (gaussian((k, _WIDTH), dtype=S.dtype, rng=k) for k in (n - n // 3, m))
            yield case("piece", lambda D: D[:, n // 3 :], n // 3, n)
            yield case("window_product", lambda D: D[:, n // 3 :] @ X, n // 3, n, X)
            yield case("transposed_window_product", lambda D: D[:, n // 3 :].T @ Y, n // 3, n, Y)

    def _passes(self) -> Cases:
        A = self._A
        case = self._case
        centre = gaussian(A.shape[1], dtype=A.dtype, rng=0)
        yield case("gram_matrix", lambda D: D.conj().T @ D, A.dtype)
        moment = partial(case, "deviations", may_decline=True)
        yield moment(lambda D: np.mean(D - centre, axis=0), centre, part=0)
        yield moment(lambda D: np.linalg.norm(D - centre, axis=0), centre, part=1)
        for height in (None, 1 + A.shape[0] // 3):
            job = RowPass(partial(_copy_and_count, height), has_long_output=True, height=height)
            yield case("run_pass", lambda D: D, job, part=0)
            yield case("run_pass", len, job, part=1)

    def _views(self) -> Cases:
        row = gaussian(self._A.shape[1], dtype=self._A.dtype, rng=0)
        yield self._case("minus", lambda D: D - row, row, may_decline=True)
        yield self._case("rounded", lambda D: D, may_decline=True)
        yield "in its adjoint", lambda: self._compare(self._A.H, self._D.conj().T)
        yield "in its transpose", lambda: self._compare(self._A.T, self._D.T)
        yield "in singular_bounds", self._bounds

    def _case(
        self,
        hook: str,
        truth: Callable[[Array], Any],
        *arguments: Any,
        part: int | None = None,
        may_decline: bool = False,
    ) -> tuple[str, Callable[[], Any]]:
        def run() -> Any:
            copies = [x.copy() if isinstance(x, np.ndarray) else x for x in arguments]
            ours = getattr(self._A, hook)(*copies)
            for given, copy in _arrays(arguments, copies):
                require((given == copy).all(), "it wrote to an argument")
                is_shared = isinstance(ours, np.ndarray) and np.shares_memory(ours, copy)
                require(not is_shared, "it returned the memory of an argument")
            if ours is not None or not may_decline:
                self._compare(ours if part is None else ours[part], truth(self._D))
            return ours

        return f"in {hook}", run

    def _product(self, dtype: Any, hook: str, truth: Any, X: Any) -> tuple[str, Callable[[], Any]]:
        given, run = self._case(hook, truth, X)
        return f"{given} of a {X.dtype} operand", lambda: _require_dtype(run(), dtype)

    def _compare(self, ours: Any, truth: Any) -> None:
        unit = eps(self._A.dtype)
        if isinstance(ours, Operator):
            unit = max(unit, eps(ours.dtype))
            ours = ours @ np.eye(ours.shape[1], dtype=ours.dtype)
        ours = np.asarray(densified(ours))
        truth = np.asarray(truth)
        require(ours.shape == truth.shape, f"the shape is {ours.shape}, not {truth.shape}")
        error = np.linalg.norm(np.ravel(ours - truth)) / (np.linalg.norm(np.ravel(truth)) or 1)
        require(error <= unit**_DIGITS + self._A.accuracy, f"it is off by {error:.1e}")

    def _bounds(self) -> None:
        if self._A.singular_bounds is not None:
            low, high = self._A.singular_bounds
            s = np.linalg.svdvals(self._D)
            s = s[s > eps(self._A.dtype) ** _DIGITS * s[0]]
            require(((low <= s) & (s <= high)).all(), "they miss a singular value")


def _arrays(given: Any, copies: Any) -> Iterator[tuple[Array, Array]]:
    return ((x, y) for x, y in zip(given, copies, strict=True) if isinstance(x, np.ndarray))


def _require_dtype(product: Array, dtype: Any) -> None:
    require(product.dtype == dtype, f"it returned {product.dtype}, not {dtype}")


def _copy_and_count(height: int | None, band: Operator, rows: slice) -> tuple[Array, int]:
    count = rows.stop - rows.start
    require(count == band.shape[0] <= (height or count), "a band is too tall, or not in its place")
    return np.array(all_rows(band)), count
