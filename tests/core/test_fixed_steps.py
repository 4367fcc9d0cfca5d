"""Inside `literal`, x0 is the start and tol=0 takes `maxiter` steps, as in a textbook."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

import randnla as rn
from tests.matrices import distance, gaussian, hermitian, with_spectrum

M, N, MU = 200, 30, 0.3
A = with_spectrum(M, N, np.linspace(1, 4, N))
b, c, h = gaussian(M, seed=1), gaussian(N, seed=2), gaussian(N, seed=3)
I = np.eye(N)
G = hermitian(N, np.linspace(1, 16, N))
SQUARE = I + gaussian((N, N), seed=4) / 8
SPARSE = sp.random_array((M, N), density=0.2, rng=0).tocsr()
KERNEL = hermitian(300, np.geomspace(10, 1, 300))


def signs(n_rows, n_cols):
    return np.sign(gaussian((n_rows, n_cols), seed=5)) / np.sqrt(n_rows)


class Sketch(rn.SketchOpGen):
    """The same matrix, for each shape."""

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return signs(n_rows, n_cols)


class Cyclic(rn.SketchOpGen):
    """Rows of the identity, from the first."""

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return np.eye(n_rows, n_cols)


def cg(K, g, P, x, steps):
    """Hestenes and Stiefel's recurrence for Kx = g, with P near the inverse of K."""
    r = g - K @ x
    p = z = P @ r
    for _ in range(steps):
        alpha = (r @ z) / (p @ K @ p)
        before = r @ z
        x = x + alpha * p
        r = r - alpha * K @ p
        z = P @ r
        p = z + (r @ z) / before * p
    return x


def chebyshev(K, g, x, steps):
    """The error is multiplied by the Chebyshev polynomial for the interval [1, 16]."""
    w, V = np.linalg.eigh(K)
    T = np.polynomial.Chebyshev.basis(steps)
    exact = np.linalg.solve(K, g)
    return exact + V @ (T((17 - 2 * w) / 15) / T(17 / 15) * (V.T @ (x - exact)))


def heavy_ball(x, steps):
    before = x
    for _ in range(steps):
        x, before = x + 4 / 25 * A.T @ (b - A @ x) + 9 / 25 * (x - before), x
    return x


def gmres(sketch, x, steps):
    """Minimise the residual, as a sketch sees it, over the Krylov space."""
    r = h - SQUARE @ x
    K = np.column_stack([np.linalg.matrix_power(SQUARE, j) @ r for j in range(steps)])
    return x + K @ np.linalg.lstsq(sketch @ SQUARE @ K, sketch @ r)[0]


def restarted(sketch, x, steps):
    return gmres(sketch, gmres(sketch, x, 3), steps - 3)


def projections(x, steps):
    """A sketch of the same rows makes one step as good as many."""
    return x + np.linalg.pinv(SQUARE[:10]) @ (h - SQUARE @ x)[:10]


def low_rank_inverse(K, k):
    w, V = np.linalg.eigh(K)
    return (V / (np.maximum(w, w[-k]) + MU)) @ V.T


def on_centres(x, steps):
    C = KERNEL[:, :N]
    sketched = signs(4 * N, 300) @ C
    P = np.linalg.inv(sketched.T @ sketched + MU * C[:N])
    return np.pad(cg(C.T @ C + MU * C[:N], C.T @ np.resize(b, 300), P, x, steps), (0, 300 - N))


class FirstColumns(rn.ColumnSelector):
    def __call__(self, A, k, *, rng=None):
        return np.arange(k)


def krill(*, x0, **options):
    solver = rn.KRILL(rank=N, selector=FirstColumns(), sketch=Sketch())
    return solver(KERNEL, np.resize(b, 300), mu=MU, x0=np.pad(x0, (0, 300 - N)), rng=0, **options)


def bounded(F, low, high):
    operator = rn.as_operator(F)
    operator.singular_bounds = (low, high)
    return operator


NORMAL = A.T @ A
RIDGE = NORMAL + MU * I
SA = signs(4 * N, M) @ A
SKETCHED = np.linalg.inv(SA.T @ SA + MU * I)
plain = partial(cg, NORMAL, A.T @ b, I)
preconditioned = partial(cg, RIDGE, A.T @ b, SKETCHED)
saddle = partial(cg, RIDGE, A.T @ b - c, SKETCHED)
SPARSE_GRAM = (SPARSE.T @ SPARSE).toarray()
LOW_RANK = rn.LowRankRidge(svd=rn.DirectSVD(), rank=5)
SHORT = {"sketch": Sketch(), "restart": 3}
SHORT_SKETCH = signs(16, N)


def driver(algorithm, *arguments, **options):
    return partial(algorithm, *arguments, **options, rng=0)


# The run, and the textbook's x as a function of the start and the number of steps.
TABLE = {
    "LSQR": (partial(rn.LSQR(), A, b), plain),
    "CGLS": (partial(rn.CGLS(), A, b), plain),
    "NormalCG": (partial(rn.NormalCG(), A, b), plain),
    "BlockLSQR": (partial(rn.BlockLSQR(), A, b), plain),
    "LSMR": (
        partial(rn.LSMR(), A, b),
        lambda x, steps: lsmr(A, b, atol=0, btol=0, maxiter=steps, x0=x.copy())[0],
    ),
    "Chebyshev": (
        partial(rn.Chebyshev(), bounded(A, 1, 4), b),
        partial(chebyshev, NORMAL, A.T @ b),
    ),
    "HeavyBall": (partial(rn.HeavyBall(), bounded(A, 1, 4), b), heavy_ball),
    "Chebyshev, definite": (
        partial(rn.Chebyshev(), bounded(G, 1, 16), h, M=None),
        partial(chebyshev, G, h),
    ),
    "PCG": (partial(rn.PCG(), G, h, M=SKETCHED), partial(cg, G, h, SKETCHED)),
    "BlockPCG": (partial(rn.BlockPCG(), G, h), partial(cg, G, h, I)),
    "SPO1": (driver(rn.SPO1(sketch=Sketch()), A, b, mu=MU), preconditioned),
    "SPIR": (driver(rn.SPIR(sketch=Sketch()), A, b, mu=MU), preconditioned),
    "SPIR, by LSQR": (
        driver(rn.SPIR(sketch=Sketch(), solver=rn.LSQR()), A, b, mu=MU),
        preconditioned,
    ),
    "IterativeLstsq": (driver(rn.IterativeLstsq(), A, b, mu=MU), partial(cg, RIDGE, A.T @ b, I)),
    "SparseLstsq": (
        driver(rn.SparseLstsq(preconditioner=rn.Jacobi()), SPARSE, b),
        partial(cg, SPARSE_GRAM, SPARSE.T @ b, I / SPARSE_GRAM.diagonal()),
    ),
    "SparseLstsq, square": (
        driver(rn.SparseLstsq(), sp.csr_array(SQUARE * (abs(SQUARE) > 0.2)), h),
        lambda *_: np.linalg.solve(SQUARE * (abs(SQUARE) > 0.2), h),
    ),
    "NormalLstsq": (driver(rn.NormalLstsq(), A, b), lambda *_: np.linalg.lstsq(A, b)[0]),
    "LowRankRidge": (
        driver(LOW_RANK, A, b, mu=MU),
        partial(cg, RIDGE, A.T @ b, low_rank_inverse(NORMAL, 5)),
    ),
    "LowRankRidge, with c": (
        driver(LOW_RANK, A, b, c, mu=MU),
        partial(cg, RIDGE, A.T @ b - c, low_rank_inverse(NORMAL, 5)),
    ),
    "SPS2": (driver(rn.SPS2(sketch=Sketch()), A, b, c, mu=MU), saddle),
    "SaddlePCG": (driver(rn.SaddlePCG(sketch=Sketch()), A, b, c, mu=MU), saddle),
    "NystromPCG": (
        driver(rn.NystromPCG(evd=rn.DirectEVD(), rank=5), G, h, mu=MU),
        partial(cg, G + MU * I, h, low_rank_inverse(G, 5)),
    ),
    "PreconditionedPSD": (
        driver(rn.PreconditionedPSD(), G, h, mu=MU),
        partial(cg, G + MU * I, h, I / (G.diagonal() + MU)),
    ),
    "KRILL": (krill, on_centres),
    "RandomizedGMRES": (
        driver(rn.RandomizedGMRES(**SHORT), SQUARE, h),
        partial(restarted, SHORT_SKETCH),
    ),
    "SketchedGMRES": (
        driver(rn.SketchedGMRES(**SHORT), SQUARE, h),
        partial(restarted, SHORT_SKETCH),
    ),
    "SketchedGMRES, by QR": (
        driver(rn.SketchedGMRES(**SHORT, lstsq=rn.DirectLstsq()), SQUARE, h),
        partial(restarted, I),
    ),
    "SketchAndProject": (
        driver(rn.SketchAndProject(sketch=Cyclic(), block_size=10), SQUARE, h),
        projections,
    ),
}
STARTS = {"zero": np.zeros(N), "far": 100 * gaussian(N, seed=6)}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("name", TABLE)
def test_the_steps_are_the_textbooks(name, start):
    run, textbook = TABLE[name]
    with rn.literal():
        result = run(x0=STARTS[start], tol=0, maxiter=5)
    assert result.iterations == 5
    assert distance(result.x, textbook(STARTS[start], 5)) < 1e-10


@pytest.mark.parametrize("tol", [0, 1e-8])
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("name", TABLE)
@pytest.mark.filterwarnings("ignore::randnla.ConvergenceWarning")
def test_no_steps_leave_the_start_as_it_is(name, start, tol):
    if tol and name in ("NormalLstsq", "SparseLstsq, square"):  # These then solve directly.
        tol = 0
    with rn.literal():
        x = TABLE[name][0](x0=STARTS[start], tol=tol, maxiter=0).x
    assert np.array_equal(x[:N], STARTS[start])


@pytest.mark.parametrize("name", TABLE)
def test_the_steps_go_on_long_after_convergence(name):
    run = TABLE[name][0]
    events = []
    with rn.literal():
        enough = run(x0=STARTS["zero"], tol=0, maxiter=150)
        with rn.monitor(events.append, iterates=True):
            result = run(x0=STARTS["zero"], tol=0, maxiter=200)
    steps = [event.iterate for event in events if event.kind == "step"]
    assert result.iterations == 200
    assert len(steps) == 200 or name in ("SketchedGMRES, by QR", "SparseLstsq")  # with other solves
    assert np.array_equal(steps[-1], result.x)
    assert distance(result.x, enough.x) < 1e-12


SOLVERS = [rn.LSQR(), rn.LSMR(), rn.CGLS(), rn.NormalCG(), rn.BlockLSQR()]
SOLVERS += [rn.Chebyshev(), rn.HeavyBall(), rn.PCG(), rn.BlockPCG()]
DRIVERS = [rn.SPO1(), rn.SPIR(), rn.IterativeLstsq(), rn.NormalLstsq(), rn.LowRankRidge(rank=2)]
DRIVERS += [rn.RandomizedGMRES(), rn.SketchedGMRES(), rn.SketchAndProject()]
QUADRATIC = [rn.NystromPCG(), rn.PreconditionedPSD(), rn.KRILL()]
QUADRATIC += [rn.PreconditionedPSD(solver=rn.Chebyshev())]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("algorithm", SOLVERS + DRIVERS + QUADRATIC, ids=lambda a: str(a)[:12])
def test_a_breakdown_leaves_the_solution(algorithm, dtype):
    """The identity is solved in one step, and a zero side in none."""
    identity = np.eye(6, dtype=dtype)
    options = {"mu": 0} if algorithm in QUADRATIC else {}
    options |= {} if algorithm in SOLVERS else {"rng": 0}
    for side in (identity[0], 0 * identity[0], np.outer(h[:6], [1, 0]).astype(dtype)):
        with rn.literal():
            result = algorithm(identity, side, x0=0 * side, tol=0, maxiter=60, **options)
        assert result.iterations in (60, 60 * side.ndim)  # GMRES counts those of each side.
        np.testing.assert_allclose(result.x, side, atol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_singular_matrix_does_not_send_the_steps_to_infinity(solver):
    K = hermitian(N, np.linspace(1, 2, 4))
    with rn.literal():
        x = solver(K, K @ h, tol=0, maxiter=300).x
    assert distance(K @ x, K @ h) < 1e-12


@pytest.mark.parametrize("mu", [0, MU])
@pytest.mark.parametrize("solver", [rn.SPO1(), rn.SPIR(), rn.SPS2(), rn.SaddlePCG()], ids=repr)
def test_a_wide_problem_takes_its_steps_too(solver, mu):
    sides = (c, A @ h) if isinstance(solver, rn.SaddleSolver) else (c,)
    with rn.literal():
        result = solver(A.T, *sides, mu=mu, x0=np.zeros(M), tol=0, maxiter=70, rng=0)
    assert result.iterations == 70
    assert distance(result.x, solver(A.T, *sides, mu=mu, rng=0).x) < 1e-12


def test_a_prepared_solver_takes_them_too():
    with rn.literal():
        solve = rn.SPO1(sketch=Sketch()).prepare(A, mu=MU, rng=0)
        fit = solve(b, x0=STARTS["far"], tol=0, maxiter=4)
    assert distance(fit.x, preconditioned(STARTS["far"], 4)) < 1e-12


def test_a_tolerance_of_zero_is_refused_where_it_fixes_nothing():
    with pytest.raises(ValueError, match="tol"):
        rn.SPIR()(A, b, tol=0, maxiter=5)
    with rn.literal():
        with pytest.raises(ValueError, match="maxiter must be given"):
            rn.SPIR()(A, b, tol=0)
        for direct in (rn.lstsq, rn.DirectLstsq(), rn.DirectLU(), partial(rn.DirectPSD(), mu=1)):
            with pytest.raises(ValueError, match="tol"):
                direct(G, h, tol=0, maxiter=5)
