"""Tables of factors, whose null spaces are large: least norm without a dense basis."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

import randnla as rn
from randnla.backend import gram
from randnla.leastsquares.sparse import reductions
from randnla.leastsquares.sparse.indicators import find_factors
from tests.matrices import distance, gaussian
from tests.sparse.graphs import indicators, table
from tests.sparse.test_least_squares import ALONE, by_lapack


def pupils(m):
    """Pupils nested in classes and schools, crossed with teachers, beside a covariate."""
    rng = np.random.default_rng(0)
    pupil = rng.integers(m // 10, size=m)
    teacher = rng.integers(m // 40, size=m)
    factors = indicators(teacher, pupil, pupil // 4, pupil // 40)
    return sp.hstack([factors, sp.csr_array(gaussian((m, 1)))], format="csr")


def shuffled(A):
    return A[:, np.random.default_rng(0).permutation(A.shape[1])]


def by_lsmr(A, b):
    return lsmr(A, b, atol=1e-15, btol=1e-15, conlim=0, maxiter=5000)[0]


VIEWS = {
    "plain": lambda A: A,
    "centred": rn.centered,
    "weighted": lambda A: rn.scaled(A, rows=np.linspace(0.5, 3, A.shape[0])),
    "centred, then weighted": lambda A: VIEWS["weighted"](rn.centered(A)),
    "levels dropped": lambda A: A[:, np.arange(A.shape[1]) % 9 > 0],
    "levels unused": lambda A: sp.csr_array(A * (np.arange(A.shape[1]) % 9 > 0)),
}


@pytest.mark.parametrize("view", VIEWS)
def test_nested_factors(view):
    A, b = VIEWS[view](pupils(1600)), gaussian((1600, 2), seed=1)
    fit = ALONE(A, b, rng=0)
    x, rank = by_lapack(A, b)
    assert fit.rank == rank
    assert distance(fit.x, x) < 1e-11
    assert (np.linalg.norm(fit.x - x, axis=0) < fit.forward_error * np.linalg.norm(x, axis=0)).all()


@pytest.mark.parametrize("arrange", [lambda A: A, shuffled], ids=["by factor", "shuffled"])
def test_a_large_null_space_is_never_dense(arrange):
    A, b = arrange(pupils(20_000)), gaussian(20_000, seed=1)
    tracemalloc.start()
    fit = rn.lstsq(A, b, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * A.shape[1] * 550  # one array of the null vectors
    assert distance(fit.x, by_lsmr(A, b)) < 1e-10


def test_dependences_that_no_pair_of_factors_shows():
    rng = np.random.default_rng(0)
    age, cohort = rng.integers(30, size=(2, 2000))
    A, b = indicators(age, cohort, age + cohort), gaussian(2000)
    fit = ALONE(A, b, tol=1e-8, rng=0)
    x, rank = by_lapack(A, b)
    assert fit.rank == rank == A.shape[1] - 3
    assert distance(fit.x, x) < 1e-8


@pytest.mark.parametrize("mu", [0, 1e-2])
def test_each_factor_is_preconditioned_by_its_own_laplacian(mu, monkeypatch):
    monkeypatch.setattr(reductions, "LARGE", 0)
    monkeypatch.setattr(reductions.Absorbed, "_whole", None)
    worker = np.repeat(np.arange(6000), 3)
    rng = np.random.default_rng(0)
    firm = worker // 4 + rng.integers(3, size=len(worker))
    A = indicators(worker, firm, rng.integers(5, size=len(worker)))
    x = A.T @ gaussian(len(worker))  # It is in the row space, so none is shorter.
    b = A @ x
    fit = ALONE(A, b, mu=mu, rng=0)
    assert fit.iterations < 40  # The diagonal takes hundreds.
    assert distance(A.T @ (A @ fit.x) + mu * fit.x, A.T @ b) < 1e-14
    assert mu or distance(fit.x, x) < 1e-9


@pytest.mark.parametrize("is_compiled", [False, True])
def test_the_gram_matrix_and_the_components_of_its_pairs(is_compiled, request):
    if is_compiled:
        request.getfixturevalue("compiled")
    rng = np.random.default_rng(0)
    worker = rng.integers(5000, size=4000)
    labels = worker, worker // 3 + rng.integers(2, size=4000), worker % 2
    S = sp.csr_array(indicators(*labels) * rng.integers(1, 4, size=(4000, 1)))
    G = gram.sorted_product(gram.adjoint_of(S), S)
    assert sp.csr_array((G.data, G.indices, G.indptr)).has_canonical_format
    assert (G != S.T @ S).nnz == 0

    starts = find_factors(G, 3)
    ends = np.cumsum([x.max() + 1 for x in labels])
    assert all(G[:, start:end].nnz == 0 for start, end in zip(ends, starts[1:], strict=True))
    degrees, found = gram.pair_components(G, starts)
    for f, g in [(0, 1), (0, 2), (1, 2)]:
        first, second = slice(*starts[f : f + 2]), slice(*starts[g : g + 2])
        links = G[first, second]
        count, truth = connected_components(sp.block_array([[None, links], [links.T, None]]))
        ours = np.concatenate([found[first, g], found[second, f]])
        assert len(set(ours)) == len(set(zip(ours, truth, strict=True))) == count
        np.testing.assert_array_equal(degrees[first, g], np.diff(links.indptr))


def test_a_gram_matrix_that_outgrows_its_first_room(compiled):
    S = table(400, 30 * (40,))
    assert abs(gram.sorted_product(gram.adjoint_of(S), S) - S.T @ S).max() == 0


def test_a_ridge_on_long_rows_is_not_squared():
    rng = np.random.default_rng(0)
    items = (3000 * rng.random(150_000) ** 3).astype(int)
    A = sp.csr_array((np.ones(150_000), (rng.integers(4000, size=150_000), items)))
    fit = rn.lstsq(A, b := gaussian(4000), mu=10, tol=1e-8, rng=0)
    assert (type(fit.algorithm), vars(fit)["rank"]) == (rn.IterativeLstsq, 3000)
    assert distance(A.T @ (A @ fit.x) + 10 * fit.x, A.T @ b) < 1e-6


def test_a_regressor_finds_its_rank_when_asked():
    estimators = pytest.importorskip("randnla.estimators")
    X = sp.random_array((6000, 300), density=0.1, rng=0, format="csr")
    X = sp.hstack([X, X[:, :2]], format="csr")
    model = estimators.LinearRegression(random_state=0).fit(X, gaussian(6000))
    assert repr(vars(model)["rank_"]) == "<on demand>"
    X.data[:] = 0
    assert pickle.loads(pickle.dumps(model)).rank_ == model.rank_ == 300


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("has_sum", [False, True])
def test_a_sparse_regression_does_not_fit_the_rounding_errors_of_a_mean(
    has_sum, dtype, monkeypatch
):
    estimators = pytest.importorskip("randnla.estimators")
    monkeypatch.setattr("randnla.estimators.rounded_means.draw", None)  # No sketch is made.
    a, c, noise = gaussian((3, 2000))
    shop = np.random.default_rng(0).integers(100, size=2000)
    clean = np.column_stack([a, c, a + c][: 2 + has_sum])
    X = sp.hstack([indicators(shop), sp.csr_array(clean + [1e3, 1e3, 2e3][: 2 + has_sum])])
    y = a + shop % 3 + noise
    D = np.hstack([indicators(shop).toarray(), clean])
    truth, _, rank, _ = np.linalg.lstsq(D - D.mean(axis=0), y)
    model = estimators.LinearRegression(random_state=0).fit(X.astype(dtype).tocsr(), y)
    assert distance(model.coef_, truth) < (1e-4 if dtype == "f4" else 1e-11)
    assert model.rank_ == rank
