import inspect
import sys

import numpy as np
import pytest

import randnla as rn
from randnla import testing
from randnla.core.algorithm import Algorithm
from randnla.testing.problems import PROBLEMS
from tests.contract.table import TABLE
from tests.effort import every

INTERFACES = tuple(problem.interface for problem in PROBLEMS)
ROWS = [row for row in TABLE if isinstance(row.algorithm, INTERFACES)]


def test_every_interface_can_be_checked():
    classes = [thing for name in rn.__all__ if inspect.isclass(thing := getattr(rn, name))]
    interfaces = [
        kind for kind in classes if issubclass(kind, Algorithm) and inspect.isabstract(kind)
    ]
    assert len(interfaces) > 25
    assert [kind for kind in interfaces if not issubclass(kind, INTERFACES)] == []


@pytest.mark.parametrize("row", every(3, ROWS), ids=lambda row: row.name)
def test_the_built_ins_pass(row):
    assert testing.check(row.algorithm, skip=[] if row.keeps("scale") else ["scale"]) is None


class Sound(rn.RangeFinder):
    def __call__(self, A, k, *, rng=None):
        return self.finish(A @ self.sketch(A, k, rng), A)

    def sketch(self, A, k, rng):
        return np.random.default_rng(rng).standard_normal((A.shape[1], k))

    def finish(self, Y, A):
        return np.linalg.qr(Y).Q


def flawed(**methods):
    return type("Flawed", (Sound,), {name: staticmethod(f) for name, f in methods.items()})()


def _by_cholesky(Y, A):
    return Y @ np.linalg.inv(np.linalg.cholesky(Y.conj().T @ Y, upper=True))


def _unseeded(A, k, rng):
    """One step of power iteration, so that no unlucky draw can cost the range its digits."""
    Q = np.linalg.qr(A @ np.random.randn(A.shape[1], k)).Q  # noqa: NPY002
    return np.linalg.qr(A.H @ Q).Q


def _scribble(self, X, *, rng=None):
    Q, X[:] = np.linalg.qr(X).Q, 0
    return Q


class Boastful(rn.IterativeSolver):
    def __call__(self, F, g, *, x0=None, tol, maxiter):
        x = rn.LSQR()(F, g, x0=x0, tol=tol, maxiter=maxiter).x
        return rn.Iterate(x=x, iterations=1, converged=True)


def _like(interface, call):
    return type("Flawed", (interface,), {"__call__": staticmethod(call)})()


def _reading(entries):
    return _like(rn.Orth, lambda X, rng=None: np.linalg.qr(entries(X)).Q)


FLAWS = [
    (
        _like(rn.LeastSquaresSolver, lambda A, b, mu=0, **more: rn.DirectLstsq()(A, b, **more)),
        {"values"},
        "at mu=",
    ),
    (
        _like(rn.QBDecomposer, lambda A, k=None, tol=None, rng=None: rn.QB1()(A, k or 1, rng=rng)),
        {"values"},
        "tol alone",
    ),
    (
        _like(rn.IterativeSolver, lambda F, g, x0=None, **limits: rn.LSQR()(F, g, **limits)),
        {"values"},
        "Warning|x0",
    ),
    (_like(rn.PreconditionerGen, np.linalg.pinv), {"values"}, "'mu'"),
    (_like(rn.SketchOpGen, lambda *shape, **_: np.full(shape, 1e6)), {"values"}, "stretches"),
    (flawed(finish=lambda Y, A: Y), {"values"}, "Q is not orthonormal"),
    (flawed(finish=lambda Y, A: np.linalg.qr(Y.real).Q), {"complex"}, "in complex128"),
    (flawed(finish=lambda Y, A: np.linalg.qr(Y).Q + 0j), {"types"}, "returned complex128"),
    (flawed(finish=_by_cholesky), {"rank", "scale"}, "at rank"),
    (
        flawed(finish=lambda Y, A: sys.stdout.write("hello") and np.linalg.qr(Y).Q),
        {"company"},
        "printed 'hello",
    ),
    (
        flawed(sketch=_unseeded),
        {"randomness", "company"},
        "global random state",
    ),
    (flawed(sketch=lambda A, k, rng: rng.random((max(A.shape[1], 2), k))), {"shapes"}, r"\(7, 1\)"),
    (type("Scribbler", (rn.Orth,), {"__call__": _scribble})(), {"inputs"}, "wrote"),
    (_reading(lambda X: X.ravel("K").reshape(X.shape)), {"containers"}, "in Fortran order"),
    (_reading(lambda X: X if X.flags.forc else X.base[: len(X)]), {"containers"}, "strided"),
    (
        flawed(
            finish=lambda Y, A: np.linalg.qr(Y * np.isfinite(A.rows([0], keep_sparse=True)).all()).Q
        ),
        {"containers"},
        "is sparse",
    ),
    (
        flawed(finish=lambda Y, A: np.linalg.qr(Y * (A.frobenius_norm() >= 0)).Q),
        {"containers"},
        "matrix-free",
    ),
    (Boastful(), {"honesty"}, "claims to have converged"),
]


@pytest.mark.parametrize(("component", "lines", "words"), FLAWS)
def test_each_flaw_is_named(component, lines, words):
    with pytest.raises(testing.ContractError, match=words) as caught:
        testing.check(component)
    assert lines == set(caught.value.failures)
    if "values" not in lines:
        testing.check(component, skip=lines)


def test_the_arguments_of_check():
    testing.check(Sound())
    with pytest.raises(TypeError, match="instance"):
        testing.check(Sound)
    with pytest.raises(ValueError, match="the lines are"):
        testing.check(Sound(), skip=["speed"])


@pytest.mark.parametrize("rng", [3, np.random.default_rng(3), None])
def test_the_matrices_are_what_they_say(rng):
    s = [3, 2, 0.5]
    A = testing.with_spectrum(9, 5, s, dtype=complex, rng=rng)
    np.testing.assert_allclose(np.linalg.svdvals(A), [*s, 0, 0], atol=1e-14)
    H = testing.hermitian(4, [1, -2], rng=rng)
    np.testing.assert_allclose(np.linalg.eigvalsh(H), [-2, 0, 0, 1], atol=1e-14)
    A, b, x = testing.least_squares_problem(30, 4, cond=100, residual=0.5, rng=rng)
    solution, (square,), _, values = np.linalg.lstsq(A, b)
    np.testing.assert_allclose([*solution, square, values[-1]], [*x, 0.25, 0.01], atol=1e-10)
    assert rn.coherence(testing.coherent(50, 3, rng=rng)) == pytest.approx(50)
    K = testing.kahan(60)
    assert rn.QRCP()(K, 60).tolist() == list(range(60))
    assert np.linalg.svdvals(K)[-1] < 1e-6 * K[-1, -1]


@pytest.mark.parametrize(
    "entries",
    [
        lambda rng, shape: rng.random(shape),
        lambda rng, shape: rng.random(shape) < 0.2,
        lambda rng, shape: np.outer(rng.standard_normal(shape[0]), rng.standard_normal(shape[1])),
    ],
    ids=["in [0, 1]", "without signs", "of rank one"],
)
def test_a_sketch_that_does_not_embed_fails(entries):
    class Bad(rn.SketchOpGen):
        def __call__(self, n_rows, n_cols, *, rng=None, dtype=float):
            return entries(np.random.default_rng(rng), (n_rows, n_cols)).astype(dtype)

    with pytest.raises(rn.testing.ContractError, match="does not embed"):
        rn.testing.check(Bad())
