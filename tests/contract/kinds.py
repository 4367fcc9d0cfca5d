"""The kinds of problem that the public algorithms solve.

A kind says how to make an input, how to call the algorithm, and what the right answer is. The
answer is always something that does not depend on the seed or on a choice of basis.
"""

import numpy as np

import randnla as rn
from tests.matrices import (
    distance,
    double,
    eps,
    gaussian,
    orthogonality_loss,
    orthonormal,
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
    is_stable = True  # whether rounding errors leave its first output all but unchanged

    def adapt(self, A):
        """Return a matrix of this kind that is as awkward as A."""
        return A

    def thinned(self, A):
        return np.where(gaussian(A.shape) > 2, A, 0)

    def zeros_and_ones(self):
        return gaussian((60, 5)) > 0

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


class Hermitian(Kind):
    """It takes a positive semidefinite matrix."""

    shapes = ((40, 40), (13, 13), (20, 20), (1, 1), (2, 2))

    def matrix(self, m, n, dtype=np.float64):
        size = m if m == n else int((m * n) ** 0.5)
        V = orthonormal(size, len(w := self.spectrum(size)), dtype)
        return self.adapt((V * w**0.5).conj().T).astype(dtype)

    def spectrum(self, n):
        return np.linspace(2, 1, min(n, 4))

    def adapt(self, A):
        G = A.conj().T @ A
        return (G + G.conj().T) / 2

    def thinned(self, A):
        return A * np.outer(*2 * [np.arange(len(A)) % 7 == 0])

    def zeros_and_ones(self):
        return np.equal.outer(*2 * [np.arange(30) % 3])
