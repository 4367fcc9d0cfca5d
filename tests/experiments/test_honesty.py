"""Repairs are on the record, `literal` is literal, and `compare` believes no claim."""

import doctest
import pickle
import types

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from matplotlib.figure import Figure

import randnla as rn
from randnla.core.repairs import Latitude, allowing
from randnla.core.results import amended
from tests.contract.table import TABLE
from tests.matrices import backward_error, coherent, distance, gaussian, with_spectrum

S = 1 / np.arange(1, 41)
A, b = with_spectrum(400, 40, S), gaussian(400, seed=1)
G = rn.testing.hermitian(200, 0.8 ** np.arange(200), rng=0)


class Zeros(rn.SketchOpGen):
    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return np.zeros((n_rows, n_cols), dtype)


class Skewed(rn.RangeFinder):
    def __call__(self, A, k, *, rng=None):
        return 1.2 * rn.RF1()(A, k, rng=rng)


class SkewedQB(rn.QBDecomposer):
    def __call__(self, A, k=None, *, tol=None, rng=None):
        return (Q := Skewed()(A, k, rng=rng)), Q.T @ A


class TextbookCGLS(rn.IterativeSolver):
    def __call__(self, F, g, *, x0=None, tol, maxiter):
        x, r, i = np.zeros(F.shape[1]), g, 0
        p = s = F.H @ r
        while i < maxiter and np.linalg.norm(s) > tol * np.linalg.norm(g):
            alpha = s @ s / ((q := F @ p) @ q)
            x, r, i = x + alpha * p, r - alpha * q, i + 1
            s, before = F.H @ r, s @ s
            p = s + s @ s / before * p
        return rn.Iterate(x=x, iterations=i, converged=i < maxiter)


ILL = with_spectrum(400, 40, np.geomspace(1, 1e-10, 40))
MENDED = [
    (rn.SPIR(sketch=Zeros()), (A, b), "Zeros sketch lost rank"),
    (
        rn.QBSVD(qb=rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(sketch=rn.Sampling())))),
        (coherent(20, 20) @ np.eye(20, 300), 5),
        "Gaussian",
    ),
    (rn.QBSVD(qb=rn.QB1(rf=Skewed())), (A, 5), "not orthonormal"),
    (rn.QBSVD(qb=SkewedQB()), (A, 5), "not orthonormal"),
    (rn.NormalLstsq(), (ILL, b), "DirectLstsq took over"),
    (rn.SparseLstsq(), (A, b), "SPIR took over"),
    (rn.GramSVD(), (ILL, 35), "KrylovSVD took over"),
    (rn.CQRRPT(sketch=Zeros()), (A,), "HQRRP took over"),
    (rn.RandomizedCholeskyQR(), (A[:50],), "DirectQR took over"),
]


@pytest.mark.parametrize(("algorithm", "arguments", "words"), MENDED)
def test_every_repair_is_listed(algorithm, arguments, words):
    result = pickle.loads(pickle.dumps(algorithm(*arguments, rng=0)))
    assert type(result.repairs) is tuple
    assert any(words in line for line in result.repairs)
    assert "repairs=" in repr(result)


def test_a_sound_run_lists_none():
    for result in (rn.SPIR()(A, b, rng=0), rn.svd(A, 3, rng=0), rn.QBSVD()(A, 3, rng=0)):
        assert result.repairs == ()
        assert "repairs" not in repr(result)


@pytest.mark.parametrize(
    ("solver", "matrix"), [(rn.SPIR(sketch=Zeros()), A), (rn.NormalLstsq(), ILL)]
)
def test_a_prepared_solver_remembers_its_repairs(solver, matrix):
    solve = pickle.loads(pickle.dumps(solver.prepare(matrix, rng=0)))
    assert len(solve(b).repairs) == len(solver(matrix, b, rng=0).repairs) == 1


@pytest.mark.parametrize(
    ("algorithm", "arguments", "products", "passes"),
    [
        (rn.NystromEVD(), (G, 20), 30, 1),
        (rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=0))), (A, 10), 20, 2),
        (rn.QBSVD(qb=rn.QB1()), (A, 10), 80, 4),
        (rn.QBSVD(qb=rn.QB2(block_size=10)), (A, 10), 80, 8),
        (rn.QBEVD(qb=rn.QB1()), (G, 10), 80, 4),
    ],
)
def test_literal_counts_are_the_papers(algorithm, arguments, products, passes):
    view = rn.counted(arguments[0])
    with rn.literal():
        result = algorithm(view, *arguments[1:], rng=0)
    assert (view.products, view.passes, result.error) == (products, passes, None)
    usual = algorithm(*arguments, rng=0)
    assert distance(result.toarray(), arguments[0]) == pytest.approx(usual.error, rel=0.3)


def test_literal_sketch_and_solve_is_one_pass():
    view, solver = rn.counted(A), rn.SketchAndSolve(sampling_factor=5)
    with rn.literal():
        fit = solver(view, b, rng=0)
    assert (view.passes, fit.residual_norm, fit.backward_error) == (1, None, None)
    usual = solver(A, b, rng=0)
    assert distance(fit.x, usual.x) < 1e-12
    assert fit.error_bound(rng=0) == pytest.approx(usual.error_bound(rng=0))


def test_literal_mends_nothing_and_claims_nothing():
    with rn.literal():
        with pytest.warns(rn.ConvergenceWarning):
            fit = rn.SPIR(sketch=Zeros())(A, b, rng=0)
        with pytest.raises(np.linalg.LinAlgError, match="repairs are off"):
            rn.NormalLstsq()(ILL, b)
        assert rn.QB2(block_size=5)(A, tol=0.3, rng=0).error <= 0.3
    assert (fit.converged, fit.repairs, fit.x.any()) == (False, (), False)


def test_functions_and_estimators_keep_their_promises_there():
    operator = sp.linalg.aslinearoperator(A)
    with rn.literal():
        assert rn.svd(operator, 5, rng=0).error > 0
        assert backward_error(ILL, b, rn.lstsq(ILL, b, rng=0).x) < 1e-15
        pca = rn.estimators.PCA(3, algorithm=rn.QBSVD(qb=rn.QB1(rf=Skewed()))).fit(A)
    assert distance(pca.components_ @ pca.components_.T, np.eye(3)) < 1e-13
    assert pca.singular_values_[0] < 1.01


_NEED_HELP = {"SparseLstsq", "GramSVD"}  # The easy matrix is dense, and of lower rank than asked.


@pytest.mark.parametrize("latitude", [Latitude.NONE, Latitude.PROBES])
@pytest.mark.parametrize(
    "row", [row for row in TABLE if row.name not in _NEED_HELP], ids=lambda row: row.name
)
def test_every_algorithm_is_right_on_an_easy_problem_unaided(row, latitude):
    D = row.kind.matrix(*row.kind.shapes[0])
    with allowing(latitude):
        row.kind.call(row.algorithm, D, D)()
        if latitude is Latitude.PROBES:
            assert distance(row.kind.run(row.algorithm, D, D, 0)[0], row.kind.truth(D)) < 1e-12


@pytest.mark.parametrize("qb", [rn.QB1(rf=Skewed()), SkewedQB()])
@pytest.mark.parametrize("latitude", [Latitude.FULL, Latitude.PROBES])
def test_the_error_is_true_when_q_is_not_orthonormal(qb, latitude):
    with allowing(latitude):
        result = rn.QBSVD(qb=qb, s=0)(A, 5, rng=0)
    assert result.error == pytest.approx(distance(result.toarray(), A), rel=0.15)


@pytest.mark.parametrize("seed", range(20))
def test_a_textbook_solver_is_a_component(seed):
    X, y, _ = rn.testing.least_squares_problem(600, 30, cond=1e8, residual=1e-3, rng=seed)
    assert backward_error(X, y, rn.SPIR(solver=TextbookCGLS())(X, y, rng=seed).x) < 1e-15


def test_a_solver_that_rounding_stops_does_not_ask_for_more_steps():
    with pytest.warns(rn.ConvergenceWarning, match="Rounding errors stopped it"):
        assert rn.LSQR()(A, b, tol=1e-20, maxiter=5000).iterations < 5000


def test_compare_believes_no_claim():
    def liar(A, b, rng):
        return amended(rn.SPIR()(A, b, rng=rng), x=np.zeros(40))

    def broken(A, b):
        return np.full(40, np.nan)

    def plain(A, b):
        return np.linalg.lstsq(A.toarray(), b)[0]

    algorithms = {"SPIR": rn.SPIR(), "plain": plain, "liar": liar, "zeros": rn.SPIR(sketch=Zeros())}
    algorithms |= {"broken": broken, "no fallback": rn.SparseLstsq()}
    table = pd.DataFrame(rn.compare(algorithms, A, b, seeds=1))
    assert list(table.converged) == [True, True, False, False, False, False]
    assert (table.error[:2] < 1e-15).all()
    assert list(table.error[2:4]) == pytest.approx(
        2 * [backward_error(A, b, np.zeros(40))], rel=0.5
    )
    assert np.isinf(table.error[4:]).all()
    with pytest.raises(ValueError, match="NaN"):
        rn.compare({"SPIR": rn.SPIR()}, A, b * np.nan, seeds=1)


@pytest.mark.parametrize("mu", [0, 0.1])
@pytest.mark.parametrize("matrix", [A, A.T, A[:40], A.astype("f4"), sp.csr_array(A + 0j)])
def test_compare_passes_lapack_and_fails_a_rough_answer(matrix, mu):
    def rough(A, b, mu):
        return amended(rn.lstsq(A, b, mu=mu), x=1.01 * rn.lstsq(A, b, mu=mu).x)

    y = b[: matrix.shape[0]].astype(matrix.dtype)
    table = rn.compare({"QR": rn.DirectLstsq(), "rough": rough}, matrix, y, mu=mu, seeds=1)
    assert [row["converged"] for row in table] == [True, False]


def test_compare_measures_estimates_against_the_truth():
    class Boastful(rn.TraceEstimator):
        def __call__(self, A, *, matvecs=None, tol=None, rng=None):
            return rn.Estimate(value=2 * np.trace(G), stderr=0.0)

    (row,) = rn.compare({"mine": Boastful()}, G, tol=0.1, seeds=1)
    assert (row["error"], row["converged"]) == (pytest.approx(1), False)
    H = G + np.eye(200)
    for function, arguments in [
        (rn.logdet, ()),
        (rn.trace, (np.sqrt,)),
        (rn.diag, ()),
        (rn.norm, ("nuc",)),
    ]:
        assert rn.compare({"": function}, H, *arguments, seeds=1)[0]["error"] < 1e-12
    assert rn.Estimate(value=1.0, stderr=1.0).interval() == pytest.approx((-0.96, 2.96), abs=1e-3)


def test_compare_measures_principal_components():
    s = np.linalg.svdvals(A - A.mean(axis=0))
    (row,) = rn.compare({"pca": rn.pca}, A + 5, 4, seeds=1)
    assert row["error"] == pytest.approx(np.linalg.norm(s[4:]) / np.linalg.norm(s))


@pytest.mark.parametrize("norm", ["fro", "spectral"])
def test_sweep(norm):
    table = rn.sweep(rn.QBSVD(s=0), {"qb.rf.tsog.p": [0, 4], "k": [3, 9]}, A, seeds=2, error=norm)
    assert len(table) == 8
    for row in table:
        k, order = row["k"], "fro" if norm == "fro" else 2
        variant = rn.replace(rn.QBSVD(s=0), {"qb.rf.tsog.p": row["qb.rf.tsog.p"]})
        missed = np.linalg.norm(variant(A, k, rng=row["seed"]).toarray() - A, order)
        assert row["error"] == pytest.approx(missed / np.linalg.norm(A, order))
        assert row["best"] == pytest.approx(
            S[k] if order == 2 else np.linalg.norm(S[k:]) / np.linalg.norm(S)
        )
    for source in (table, pd.DataFrame(table)):
        ax = rn.plot.sweep(source, "k", ax=Figure().subplots())
        assert [line.get_label() for line in ax.lines] == ["p = 0", "p = 4", "best possible"]
        errors = [row["error"] for row in table if (row["k"], row["qb.rf.tsog.p"]) == (9, 4)]
        assert ax.lines[1].get_xydata()[1] == pytest.approx((9, np.median(errors)))
    assert len(rn.plot.sweep(table, "products", "seconds", ax=Figure().subplots()).lines) == 2


def test_sweep_over_components_and_over_a_functions_arguments():
    table = rn.sweep(rn.SPIR(), {"sketch": [rn.SASO(), Zeros()]}, A, b, seeds=1)
    assert [row["converged"] for row in table] == [True, False]
    assert len(rn.plot.sweep(table, "sketch", "iterations", ax=Figure().subplots()).lines) == 1
    assert all(row["converged"] for row in rn.sweep(rn.svd, {"tol": [0.5, 0.2]}, A, seeds=1))
    with pytest.raises(ValueError, match=r"did you mean 'qb\.rf\.tsog\.p'"):
        rn.sweep(rn.QBSVD(), {"p": [1]}, A, 3)
    with pytest.raises(TypeError, match="must list"):
        rn.sweep(rn.QBSVD(), {"k": 3}, A)
    with pytest.raises(ValueError, match="no column"):
        rn.plot.sweep(table, "k")


@pytest.mark.parametrize(
    ("run", "field"),
    [
        (lambda: rn.LSQR()(1e9 * A, b, tol=1e-10, maxiter=500), "x"),
        (lambda: rn.PCG()(G + np.eye(200), 1e9 * b[:200], tol=1e-10, maxiter=500), "x"),
        (lambda: rn.SPIR()(A, 1e9 * b, rng=0), "x"),
        (lambda: rn.QB2(block_size=4)(A, 12, rng=0), "Q"),
    ],
)
def test_events_can_carry_the_iterate(run, field):
    events, plain = [], []
    with rn.monitor(events.append, iterates=True):
        result = run()
    steps = [event.iterate for event in events if event.kind == "step" and not event.depth]
    assert distance(steps[-1], getattr(result, field)) < 1e-12
    assert len(steps) == 1 or not np.array_equal(steps[0], steps[-1])
    with rn.monitor(plain.append):
        run()
    assert all(event.iterate is None for event in plain)


@pytest.mark.parametrize("function", [rn.literal, rn.compare, rn.sweep])
def test_the_examples_in_docstrings(function):
    (test,) = doctest.DocTestFinder().find(function, globs={"rn": rn, "np": np})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert (failed, attempted > 0) == (0, True)


SQUARE = with_spectrum(60, 60, np.geomspace(1, 1e-7, 60))
GRADED = gaussian((60, 60)) * np.logspace(-14, 14, 60)[:, None]


@pytest.mark.parametrize(
    ("solver", "matrix", "words"),
    [
        (rn.ButterflyLU(), GRADED, "RandomizedLU took over"),
        (rn.ButterflyLU(fallback=rn.RandomizedGMRES()), GRADED, "RandomizedGMRES took over"),
        (rn.RandomizedLU(), SQUARE.astype("f4"), "factored in double"),
    ],
)
def test_a_square_solver_lists_what_prepare_repaired(solver, matrix, words):
    y, solve = matrix.sum(axis=1), pickle.loads(pickle.dumps(solver.prepare(matrix, rng=0)))
    for result in (solve(y), solve(y), solver(matrix, y, rng=0)):
        # Whether GMRES then has to redraw a sketch of its own depends on the processor's rounding.
        of_prepare = [line for line in result.repairs if not line.startswith("RandomizedGMRES: ")]
        assert [words in line for line in of_prepare] == [True]


@pytest.mark.parametrize("algorithm", [rn.KrylovSVD(), rn.KrylovEVD()])
def test_turning_to_double_precision_is_a_repair(algorithm):
    single = rn.testing.hermitian(200, 0.5 ** np.arange(200), dtype="f4", rng=0)
    assert algorithm(single, 3, rng=0).repairs == ()
    assert "in double" in algorithm(single, 18, rng=0).repairs[0]
    usual, bare = rn.counted(single), rn.counted(single)
    algorithm(usual, 18, rng=0)
    with rn.literal():
        result = algorithm(bare, 18, rng=0)
    assert bare.products < usual.products
    assert distance(result.toarray(), single) < 1e-5


@pytest.mark.parametrize("latitude", Latitude)
def test_cholesky_orth_tells_when_it_was_householder(latitude):
    alg = rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=0)))
    with allowing(latitude):
        assert alg(ILL, 10, rng=0).repairs == ()
        assert "Householder QR took over" in alg(ILL, 40, rng=0).repairs[0]


def test_sketched_gmres_stays_itself_when_repairs_are_off():
    problem = with_spectrum(100, 100, np.geomspace(1, 1e-3, 100)), np.ones(100)
    mended = rn.SketchedGMRES()(*problem, rng=0)
    assert mended.converged
    assert "went on as RandomizedGMRES" in mended.repairs[0]
    assert not rn.compare({"": rn.SketchedGMRES()}, *problem, seeds=1)[0]["converged"]


def test_compare_measures_plain_tuples_whoever_returns_them():
    def rows(algorithms, *problem, **options):
        table = rn.compare(algorithms, *problem, seeds=1, **options)
        return [row["error"] for row in table], [row["converged"] for row in table]

    def dense(function):
        return lambda A, *arguments: function(A.toarray(), *arguments)

    def lazy(A, b, c):
        return np.zeros(A.shape[1]), b

    pivoted = dense(lambda X: scipy.linalg.qr(X, mode="economic", pivoting=True))
    halved = dense(lambda X: (np.linalg.qr(X).Q, np.linalg.qr(X).R / 2))
    exact = {"qr": dense(np.linalg.qr), "pivoted": pivoted, "utv": rn.utv, "ours": rn.qr}
    assert rows(exact | {"halved": halved}, A)[0] == pytest.approx([0, 0, 0, 0, 0.5], abs=1e-13)
    for function in (rn.column_id, rn.cur, rn.eigh):
        plain = lambda A, k, rng, function=function: tuple(function(A, k, rng=rng))  # noqa: E731
        errors, _ = rows({"ours": function, "plain": plain}, G, 5)
        assert errors[1] == pytest.approx(errors[0])
    assert rows({"numpy": dense(np.linalg.lstsq)}, A, b)[1] == [True]
    assert rows({"ours": rn.SPS2(), "lazy": lazy}, A, b, np.ones(40))[1] == [True, False]
    twice = {"ours": rn.XTrace(), "twice": lambda A, tol: 2 * np.trace(G)}
    errors, converged = rows(twice, G, tol=0.1)
    assert (errors[1], converged) == (pytest.approx(1), [True, False])


def test_compare_grants_nothing_that_it_cannot_see():
    def greedy(A, k):
        return np.linalg.svd(A.toarray(), full_matrices=False)

    def opaque(A, tol):
        return types.SimpleNamespace(converged=True)

    assert not rn.compare({"": greedy}, A, 5, seeds=1)[0]["converged"]
    assert not rn.compare({"": opaque}, A, tol=0.1, seeds=1)[0]["converged"]
    assert rn.compare({"": opaque}, A, tol=0.1, seeds=1, error=lambda _: 0.05)[0]["converged"]


@pytest.mark.parametrize("options", [{}, {"B": np.diag(np.linspace(1, 2, 200))}])
def test_compare_judges_the_small_end_by_its_residuals(options):
    def guess(A, k, B=None):
        return np.ones(k), np.eye(200, k)

    algorithms = {"ours": rn.ShiftInvert(), "guess": guess}
    ours, guessed = rn.compare(algorithms, G + np.diag(np.arange(1.0, 201)), 3, seeds=1, **options)
    assert ours["error"] < 1e-4 < 1e-3 < guessed["error"]


def test_a_sweep_of_pca_has_the_best_error():
    for row in rn.sweep(rn.pca, {"k": [2, 6]}, A + 5, seeds=1):
        assert row["best"] == pytest.approx(row["error"])


def test_spo1_takes_one_sketch_one_residual_and_its_steps():
    A, b = rn.counted(dense := gaussian((2000, 20))), gaussian(2000, seed=1)
    with rn.literal():
        fit = rn.SPO1(solver=rn.NormalCG())(A, b, rng=0)
        assert A.passes == 2 + fit.iterations
        with pytest.warns(rn.ConvergenceWarning, match="maxiter"):
            assert not rn.SPO1()(A, b, maxiter=2, rng=0).converged
    assert (fit.converged, fit.residual_norm, fit.backward_error) == (True, None, None)
    assert np.allclose(fit.x, np.linalg.lstsq(dense, b)[0], rtol=0, atol=1e-14)
