"""Arrays on a device that refuses conversion: the answers, and what leaves it."""

import array_api_strict as xp
import numpy as np
import pytest

import randnla as rn
from randnla.core.foreign import fetched
from randnla.operators.storage.device.place import Place
from tests.matrices import distance, double, exact_solution, gaussian, hermitian, with_spectrum
from tests.storages import PIPELINES, assert_same

DEVICE = xp.Device("device1")
M, N = 20_000, 40
TALL = with_spectrum(M, N, 0.8 ** np.arange(N)) + 0.01
B = gaussian(M, seed=3)


def put(X):
    return xp.asarray(X, device=DEVICE)


def get(X):
    assert X.device == DEVICE
    return fetched(X)


@pytest.fixture
def leaving(monkeypatch):
    """The size of each array that comes to the host, by any way."""
    sizes, move = [], type(put(0.0)).to_device

    def counted(self, *arguments, **options):
        sizes.append(self.size)
        return move(self, *arguments, **options)

    monkeypatch.setattr(type(put(0.0)), "to_device", counted)
    return sizes


def test_numpy_cannot_read_it():
    with pytest.raises((RuntimeError, BufferError, ValueError)):
        np.asarray(put(TALL))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(50, 7), (7, 50), (9, 9), (1, 1)])
def test_every_hook(shape, dtype):
    A = rn.on_device(put(gaussian(shape, dtype)))
    for view in (A, A.minus(gaussian(shape[1], dtype, seed=1)), rn.centered(A)):
        assert isinstance(view, rn.Operator)
        rn.testing.check(view)


def singular_values(X):
    return np.linalg.svdvals(X.astype(np.result_type(X, float)))


def svd_by(algorithm, rtol=1e-3):
    def error(A, D):
        U, s, Vh = algorithm(A, 5, rng=0)
        return lambda: max(
            distance(get(s), singular_values(D)[:5]) / rtol,
            distance(get(U).conj().T @ D, get(s)[:, None] * get(Vh)) / rtol**0.5,
        )

    return error


def pca(A, D):
    fit, centred = rn.pca(A, 5, scale=True, rng=0), (D - D.mean(axis=0)) / D.std(axis=0, ddof=1)
    again, truth = fit.transform(A), singular_values(centred)[:5] ** 2 / (M - 1)
    return lambda: max(
        distance(get(fit.explained_variance), truth) / 2e-3,
        distance(get(again), centred @ get(fit.components).conj().T) / 1e-4,
        distance(get(fit.scores), get(again)) / 1e-4,
    )


def lstsq_by(solver, mu=0.0):
    def error(A, D):
        fit = solver(A, put(b := B.astype(D.dtype)), mu=mu, rng=0)
        stable = np.linalg.cond(double(D)) * np.finfo(D.dtype).eps
        return lambda: distance(get(fit.x), exact_solution(D, b, mu)) / stable

    return error


CALLS = {
    "svd": svd_by(rn.svd),
    "KrylovSVD": svd_by(rn.KrylovSVD()),
    "QB1": svd_by(rn.QBSVD(qb=rn.QB1())),
    "QB2": svd_by(rn.QBSVD(qb=rn.QB2(block_size=8))),
    "KrylovRF": svd_by(rn.QBSVD(qb=rn.QB1(rf=rn.KrylovRF(depth=1)))),
    "Householder": svd_by(rn.QBSVD(qb=rn.QB1(rf=rn.RF1(orth=rn.HouseholderOrth())))),
    "pca": pca,
    "lstsq": lstsq_by(rn.lstsq),
    "ridge": lstsq_by(rn.lstsq, 0.1),
    "SPIR": lstsq_by(rn.SPIR()),
    "NormalLstsq": lstsq_by(rn.NormalLstsq(), 0.1),
}


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_nothing_as_tall_as_the_matrix_leaves(call, dtype, leaving):
    D = (TALL * np.exp(1j * np.arange(N)) if dtype == "c16" else TALL).astype(dtype)
    error = call(put(D), D)
    assert max(leaving) < M / 2
    assert sum(leaving) < 0.2 * D.size
    assert error() < 1


def test_a_larger_array_is_squared_where_it_is(leaving):
    D = (gaussian((30_000, 300)) * 0.98 ** np.arange(300) + 50).astype("f4")
    fit = rn.pca(put(D), 10, rng=0)
    assert (type(fit.algorithm.svd), fit.repairs) == (rn.GramSVD, ())
    assert sum(leaving) < 0.02 * D.size
    truth = np.linalg.eigvalsh(np.cov(D.T))[::-1][:10]
    assert distance(get(fit.explained_variance), truth) < 1e-4


@pytest.mark.parametrize("name", PIPELINES)
def test_one_seed_gives_the_answer_that_memory_does(name):
    D = with_spectrum(600, 30, 0.7 ** np.arange(30))
    outputs = [x if isinstance(x, np.ndarray) else get(x) for x in PIPELINES[name](put(D))]
    assert_same(outputs, PIPELINES[name](D))


H = hermitian(600, w := np.r_[10.0, -8, 6, 0.9 ** np.arange(597)])


def products(D, **options):
    there = put(D)
    pair = (lambda x: there @ x), (lambda y: xp.conj(there.mT) @ y)
    return rn.on_device(pair, shape=D.shape, like=there, **options)


@pytest.mark.parametrize("view", [put, products, lambda D: products(D, takes_blocks=True)])
def test_hermitian_problems(view, leaving):
    fit, estimate = rn.eigh(view(H), 3, rng=0), rn.trace(view(H), matvecs=40, rng=0)
    assert sum(size for size in leaving if size % 600 == 0) <= 2 * 600  # norms, and a diagonal
    assert distance(get(fit.w), w[:3]) < 1e-3
    assert distance(fit.toarray(), get(fit.V) * get(fit.w) @ get(fit.V).T) < 1e-12
    low, high = estimate.interval(0.9999)
    assert low - 1e-9 <= w.sum() <= high + 1e-9
    density = rn.spectral_density(view(H), matvecs=500, rng=0)
    low, high = density.trace(np.square).interval(0.9999)
    assert low - 1e-9 <= w @ w <= high + 1e-9


def test_a_pair_of_functions_of_any_shape_and_either_precision():
    D = gaussian((300, 8), np.complex64)
    rn.testing.check(products(D), skip="types")
    x = rn.lstsq(products(D), b := gaussian(300, np.complex64, seed=1), rng=0).x
    assert distance(get(x), np.linalg.lstsq(D, b)[0]) < 1e-5
    assert rn.testing.check(products(D.real.astype(float))) is None


def test_a_device_without_double_precision_keeps_the_promises(monkeypatch):
    monkeypatch.setattr(Place, "has", lambda _, dtype: dtype.char in "?fF")
    D = with_spectrum(3000, 20, np.geomspace(1, 1e-6, 20), np.float32)
    s = rn.svd(put(D), 18, rng=0).s
    assert s.dtype == xp.float32
    assert np.abs(get(s) / singular_values(D)[:18] - 1).max() < 1e-3
    centred = singular_values(D - D.mean(axis=0, dtype=float))[:3] ** 2 / 2999
    assert distance(get(rn.pca(put(D), 3, rng=0).explained_variance), centred) < 2e-3
    assert rn.testing.check(rn.on_device(put(D[:50]))) is None


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale(scale):
    s = get(rn.svd(put(scale * TALL), 3, rng=0).s)
    assert distance(s / scale, singular_values(TALL)[:3]) < 1e-3


def test_integers_and_a_wide_array():
    D = np.random.default_rng(0).integers(0, 9, (12, 700))
    U, s, Vh = map(get, rn.svd(put(D), 12, rng=0))
    assert distance(U * s @ Vh, D) < 1e-12


def test_an_array_that_numpy_can_read_gives_numpy_arrays_unless_it_is_wrapped():
    A = xp.asarray(TALL[:100])
    assert type(rn.svd(A, 2, rng=0).U) is np.ndarray
    assert type(rn.svd(rn.on_device(A), 2, rng=0).U) is type(A)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: rn.svd(put(np.full((90, 4), np.nan)), 2), ValueError, "A contains NaN"),
        (lambda: rn.pca(put(np.full((90, 4), np.inf)), 2), ValueError, "X contains NaN"),
        (lambda: rn.on_device(put(np.ones(3))), ValueError, "non-empty matrix"),
        (lambda: rn.on_device(put(np.ones((0, 3)))), ValueError, "non-empty matrix"),
        (lambda: rn.on_device((abs, abs)), TypeError, "shape= and like="),
        (lambda: rn.on_device(put(H), shape=(2, 2)), TypeError, "for a pair"),
        (
            lambda: rn.on_device((abs, abs), shape=(3, 2), like=put(0.0)) @ np.ones(2),
            ValueError,
            r"shape \(3,\)",
        ),
        (
            lambda: rn.on_device((fetched, abs), shape=(2, 2), like=put(0.0)) @ np.ones(2),
            ValueError,
            "not ndarray",
        ),
    ],
)
def test_what_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_one_sample_is_transformed_where_it_is():
    fit = rn.pca(put(X := TALL[:200]), 3, rng=0)
    assert distance(get(fit.transform(put(X[7]))), get(fit.scores)[7]) < 1e-10


@pytest.mark.parametrize("function", [rn.lstsq, rn.pca, rn.svd, rn.qr])
def test_compare_measures_results_there(function):
    X, arguments = TALL[:200], {rn.lstsq: (B[:200],), rn.qr: ()}.get(function, (3,))
    (here,), (there,) = (rn.compare({"": function}, A, *arguments, seeds=1) for A in (X, put(X)))
    assert there["error"] == pytest.approx(here["error"], rel=1e-3, abs=1e-13)


def test_a_sequence_of_problems_stays_there():
    path = rn.ridge_path(put(TALL), put(B), [1, 4], rng=0)
    solve = rn.SPIR().prepare(put(TALL), mu=1, rng=0).updated(rows=put(w := np.full(M, 0.75)))
    fit = solve.updated(mu=4 * 0.75**2)(put(w * B), x0=path[0].x)
    x = np.linalg.solve(TALL.T @ TALL + 4 * np.eye(N), TALL.T @ B)
    assert max(distance(get(path.x)[1], x), distance(get(fit.x), x)) < 1e-12
