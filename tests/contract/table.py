"""Every public algorithm, by the kind of problem that it solves.

A kind says how to make an input, how to call the algorithm, and what the right answer is. The
answer is always something that does not depend on the seed or on a choice of basis.
"""

from dataclasses import dataclass, field

import numpy as np

import randnla as rn
from tests.matrices import (
    distance,
    double,
    eps,
    gaussian,
    orthogonality_loss,
    ridge_solution,
    with_spectrum,
)


class Kind:
    """The defaults suit an algorithm that takes a matrix of any shape and rank.

    A subclass adds ``run(algorithm, A, dense, rng)``, which calls the algorithm on a container A of
    the array `dense` and returns the answer and the output arrays; and ``truth(dense)``.
    """

    shapes = ((90, 12), (12, 90), (20, 20), (1, 7), (7, 1), (1, 1), (3, 2))
    degree = 0  # the answer scales as this power of the matrix
    argument = "A"
    waived = frozenset()

    def matrix(self, m, n, dtype=np.float64):
        return with_spectrum(m, n, np.linspace(2, 1, min(m, n)), dtype)

    def call(self, algorithm, A, dense):
        """Return a bare call of the algorithm, with nothing checked."""
        return lambda: algorithm(A)


class LeastSquares(Kind):
    degree = -1

    def run(self, algorithm, A, dense, rng):
        fit = algorithm(A, self.b(dense), rng=rng)
        assert fit.converged
        assert fit.rank in (None, np.linalg.matrix_rank(dense))
        return fit.x, [fit.x]

    def solve(self, algorithm, A, b, dtype):
        return algorithm(A, b, rng=0).x

    def call(self, algorithm, A, dense):
        return lambda: self.solve(algorithm, A, self.b(dense), dense.dtype)

    def b(self, dense):
        return gaussian(len(dense), np.result_type(dense, np.float32), seed=7)

    def truth(self, dense, b=None):
        inverse = np.linalg.pinv(double(dense), rtol=100 * eps(dense.dtype))
        return inverse @ (self.b(dense) if b is None else b)


class Ridge(LeastSquares):
    """With μ = 4, which keeps every problem here well conditioned."""

    waived = frozenset({"scale"})  # μ would have to be 1e±400. Other tests go as far as μ can.

    def __init__(self, along_a_path=False):
        self.along_a_path = along_a_path

    def solve(self, algorithm, A, b, dtype):
        if self.along_a_path:
            return algorithm(A, b, [30, 4], rng=0).x[1]
        return algorithm(A, b, mu=4, rng=0).x

    def run(self, algorithm, A, dense, rng):
        b = self.b(dense)
        fit = (
            algorithm(A, b, [30, 4], rng=rng)[1]
            if self.along_a_path
            else algorithm(A, b, mu=4, rng=rng)
        )
        assert fit.converged
        return fit.x, [fit.x]

    def truth(self, dense, b=None):
        return ridge_solution(dense, self.b(dense) if b is None else b, 4)


class Saddle(LeastSquares):
    """c = Aᴴb/2, which halves the least-squares solution."""

    def solve(self, algorithm, A, b, dtype):
        return algorithm(A, b, np.zeros((np.shape(A)[1], *np.shape(b)[1:]), dtype), rng=0).x

    def run(self, algorithm, A, dense, rng):
        b = self.b(dense)
        x, y = result = algorithm(A, 2 * b, dense.conj().T @ b, rng=rng)
        assert result.converged
        assert distance(y, 2 * b - dense @ x) < 500 * eps(dense.dtype)
        return x, [x, y]


class Consistent(LeastSquares):
    """Sketch-and-solve is exact when b is in the range."""

    degree = 0

    def b(self, dense):
        return dense @ gaussian(dense.shape[1], np.result_type(dense, np.float32), seed=7)


class MultiSketch(Kind):
    """Each operator is two rows or columns of the identity, so each sketch is a part of A."""

    degree = 1

    def __init__(self, sides):
        self.sides = sides
        self.waived = frozenset({"scale"} if len(sides) == 1 else ())  # AᴴAS is 1e±400.

    def call(self, algorithm, A, dense):
        (m, n), dtype = dense.shape, np.result_type(dense, np.float32)
        operators = {"left": np.eye(2, m, dtype=dtype), "right": np.eye(n, 2, dtype=dtype)}
        return lambda: algorithm(A, *(operators[side] for side in self.sides))

    def run(self, algorithm, A, dense, rng):
        outputs = self.call(algorithm, A, dense)()
        outputs = list(outputs) if isinstance(outputs, tuple) else [outputs]
        return outputs[0 if len(self.sides) > 1 else -1], outputs

    def truth(self, dense):
        AS = double(dense) @ np.eye(dense.shape[1], 2)
        return AS if len(self.sides) > 1 else dense.conj().T @ AS


class Distortion(Kind):
    """S = 2I has distortion 1 on any range but {0}, and effective distortion 0."""

    def __init__(self, expected):
        self.expected = expected

    def call(self, algorithm, A, dense):
        return lambda: algorithm(2 * np.eye(len(dense)), A)

    def run(self, algorithm, A, dense, rng):
        value = self.call(algorithm, A, dense)()
        assert isinstance(value, float)
        return np.array([value]), [np.array([value], dense.dtype)]

    def truth(self, dense):
        return np.array([self.expected * dense.any()])


class Iterative(LeastSquares):
    argument = "F"
    waived = frozenset({"workspace"})  # It holds a few vectors.

    def solve(self, algorithm, A, b, dtype):
        return algorithm(A, b, tol=4 * eps(dtype), maxiter=3000).x

    def run(self, algorithm, A, dense, rng):
        iterate = algorithm(A, self.b(dense), tol=4 * eps(dense.dtype), maxiter=3000)
        assert iterate.converged
        return iterate.x, [iterate.x]


class LowRank(Kind):
    """Asked for at least the rank of the matrix, it must give the matrix back."""

    degree = 1

    def matrix(self, m, n, dtype=np.float64):
        return with_spectrum(m, n, np.linspace(2, 1, min(m, n, 4)), dtype)

    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, 2, rng=0)

    def rank(self, dense):
        return min(*dense.shape, max(4, np.linalg.matrix_rank(dense)))

    def run(self, algorithm, A, dense, rng):
        return self.at_rank(algorithm, A, dense, self.rank(dense), rng)

    def truth(self, dense):
        return double(dense)


class SVD(LowRank):
    def at_rank(self, algorithm, A, dense, k, rng):
        result = U, s, Vh = algorithm(A, k, rng=rng)
        assert (U.shape, s.shape, Vh.shape) == ((len(dense), k), (k,), (k, dense.shape[1]))
        assert max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) < 100 * eps(s.dtype)
        assert (np.diff(s) <= 0).all()
        assert s[-1] >= 0
        assert result.error < 100 * eps(s.dtype)
        leading = Vh[np.arange(k), (np.abs(Vh) >= 0.9999 * np.abs(Vh).max(1)[:, None]).argmax(1)]
        assert np.abs(np.angle(leading)).max() < 1e-6
        return result.toarray(), [U, s, Vh]


class QB(LowRank):
    def at_rank(self, algorithm, A, dense, k, rng):
        result = Q, B = algorithm(A, k, rng=rng)
        assert Q.shape[1] <= k
        assert orthogonality_loss(Q) < 100 * eps(Q.dtype)
        return result.toarray(), [Q, B]


class Range(LowRank):
    def at_rank(self, algorithm, A, dense, k, rng):
        Q = algorithm(A, k, rng=rng)
        assert Q.shape[1] <= k
        assert orthogonality_loss(Q) < 100 * eps(Q.dtype)
        return Q @ (Q.conj().T @ dense), [Q]


class RowSketch(LowRank):
    def at_rank(self, algorithm, A, dense, k, rng):
        S = algorithm(A, k, rng=rng)
        assert S.shape == (dense.shape[1], k)
        return dense @ S @ np.linalg.pinv(S), [S]


class OnArrays(Kind):
    """Its input is a block that a driver has formed, so it is dense and may be copied."""

    waived = frozenset({"operators", "no copy"})


class Basis(OnArrays):
    degree = 1
    argument = "X"

    def run(self, algorithm, A, dense, rng):
        Q = algorithm(A, rng=rng)
        assert Q.shape == (len(dense), min(dense.shape))
        assert np.linalg.cond(Q) < 100
        assert not isinstance(algorithm, rn.Orth) or orthogonality_loss(Q) < 100 * eps(Q.dtype)
        return Q @ (np.linalg.pinv(Q) @ dense), [Q]

    def truth(self, dense):
        return double(dense)


class Preconditioning(OnArrays):
    """M Mᴴ Aᴴ is the pseudoinverse, if AM is orthonormal and M spans the row space."""

    degree = -1
    argument = "A_sk"

    def run(self, algorithm, A, dense, rng):
        M = algorithm(A)
        assert M.rank == np.linalg.matrix_rank(dense)
        return M @ (dense @ M.toarray()).conj().T, [M.toarray()]

    def truth(self, dense):
        return np.linalg.pinv(double(dense), rtol=100 * eps(dense.dtype))


class Sketching(Kind):
    """S @ A, which the explicit S must reproduce."""

    degree = 1
    argument = "the sketched matrix"

    def call(self, algorithm, A, dense):
        return lambda: algorithm(min(20, len(dense)), len(dense), rng=0) @ A

    def run(self, algorithm, A, dense, rng):
        dtype = np.result_type(dense, np.float32)
        S = algorithm(-(-len(dense) // 3), len(dense), rng=rng, dtype=dtype)
        product = S @ A
        return dense + np.abs(product - S.toarray() @ dense).max(), [product]

    def truth(self, dense):
        return double(dense)


@dataclass(frozen=True)
class Row:
    """`waived` maps a line of the contract to words of the docstring that give the reason."""

    algorithm: object
    kind: Kind
    waived: dict = field(default_factory=dict)

    @property
    def name(self):
        return getattr(self.algorithm, "__name__", type(self.algorithm).__name__)

    def keeps(self, line):
        return line not in self.waived and line not in self.kind.waived


FULL_FACTORISATION = {"no copy": "A full factorisation"}
SAMPLES = {"every entry": "only for the entries that it reads"}
ALWAYS_TO_ROUNDING = {"tol": "until each solution is backward stable"}

TABLE = [
    Row(rn.Gaussian(), Sketching()),
    Row(rn.SASO(), Sketching()),
    Row(rn.Rademacher(), Sketching()),
    Row(rn.Uniform(), Sketching()),
    Row(rn.Haar(), Sketching()),
    Row(rn.SRFT(), Sketching()),
    Row(rn.BlockSRFT(transform="hadamard"), Sketching()),
    Row(rn.Composed(), Sketching()),
    Row(rn.LASO(), Sketching(), SAMPLES),
    Row(rn.Sampling(), Sketching(), SAMPLES),
    Row(rn.power_sketch, MultiSketch(["right"])),
    Row(rn.quadratic_sketch, MultiSketch(["right"])),
    Row(rn.two_sided_sketch, MultiSketch(["right", "left"])),
    Row(rn.core_sketch, MultiSketch(["right", "left", "left", "right"])),
    Row(rn.distortion, Distortion(1.0), FULL_FACTORISATION),
    Row(rn.effective_distortion, Distortion(0.0), FULL_FACTORISATION),
    Row(rn.HouseholderOrth(), Basis()),
    Row(rn.CholeskyOrth(), Basis()),
    Row(rn.LUStabilizer(), Basis()),
    Row(rn.LSQR(), Iterative()),
    Row(rn.NormalCG(), Iterative()),
    Row(rn.LSMR(), Iterative()),
    Row(rn.CGLS(), Iterative()),
    Row(rn.Chebyshev(), Iterative()),
    Row(rn.HeavyBall(), Iterative()),
    Row(rn.BlockLSQR(), Iterative()),
    Row(rn.CholeskyPreconditioner(), Preconditioning()),
    Row(rn.PivotedQRPreconditioner(), Preconditioning()),
    Row(rn.QRPreconditioner(), Preconditioning()),
    Row(rn.SVDPreconditioner(), Preconditioning()),
    Row(rn.SPO1(), LeastSquares()),
    Row(rn.SPIR(), LeastSquares()),
    Row(rn.IterativeLstsq(), LeastSquares(), {"workspace": "holds only a few vectors"}),
    Row(rn.DirectLstsq(), LeastSquares(), FULL_FACTORISATION),
    Row(
        rn.lstsq,
        LeastSquares(),
        {"workspace": "where not even a square factor fits", "wide": "copies if they are wide"},
    ),
    Row(rn.NormalLstsq(fallback=rn.SPIR()), LeastSquares()),
    Row(
        rn.SketchAndSolve(sampling_factor=4),
        Consistent(),
        {"wide": "solved exactly", "inconsistent": "rough answer"},
    ),
    Row(rn.LowRankRidge(rank=8), Ridge()),
    Row(rn.RidgePath(sampling_factor=4), Ridge(along_a_path=True), ALWAYS_TO_ROUNDING),
    Row(rn.ridge_path, Ridge(along_a_path=True), ALWAYS_TO_ROUNDING),
    Row(rn.SPS2(), Saddle()),
    Row(rn.SaddlePCG(), Saddle()),
    Row(rn.saddle, Saddle()),
    Row(rn.TSOG1(), RowSketch()),
    Row(rn.RF1(), Range()),
    Row(rn.KrylovRF(), Range()),
    Row(rn.QB1(), QB()),
    Row(rn.QB2(block_size=3), QB()),
    Row(rn.QBSVD(), SVD()),
    Row(rn.KrylovSVD(), SVD()),
    Row(rn.DirectSVD(), SVD(), FULL_FACTORISATION | {"adjoint": "makes a dense copy"}),
    Row(rn.svd, SVD()),
]

# Public functions that only make a view, and have tests of their own.
VIEWS = {"as_operator", "scaled"}
