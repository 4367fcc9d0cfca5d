"""What real devices lack or round, made up for on `array-api-strict`'s second device."""

import warnings

import array_api_strict as xp
import numpy as np
import pytest

import randnla as rn
from randnla.core.foreign import fetched
from randnla.operators.storage.device import host_copy
from randnla.operators.storage.device.place import Place
from tests.contract.table import TABLE
from tests.matrices import distance, double, gaussian, hermitian, orthogonality_loss, with_spectrum

DEVICE = xp.Device("device1")
ARRAY = type(xp.asarray(0.0))
SINGLE = np.finfo(np.float32).eps


def put(X):
    return xp.asarray(X, device=DEVICE)


def get(X):
    assert X.device == DEVICE
    return fetched(X)


def symmetric(w):
    H = hermitian(len(w), w).astype("f4")
    return (H + H.T) / 2


def rounded(X, bits, mode=np.round):
    if X.dtype.kind == "c":
        return rounded(X.real, bits, mode) + 1j * rounded(X.imag, bits, mode)
    fractions, exponents = np.frexp(X)
    return np.ldexp(mode(fractions * 2**bits), exponents - bits)


def round_products(monkeypatch, bits, mode=np.round):
    """Have single-precision products read only so many bits, as tensor cores do."""
    exact = ARRAY.__matmul__

    def product(X, Y):
        if X.dtype in (xp.float32, xp.complex64):
            X, Y = (put(rounded(fetched(Z), bits, mode)) for Z in (X, Y))
        return exact(X, Y)

    monkeypatch.setattr(ARRAY, "__matmul__", product)


@pytest.fixture
def without_double(monkeypatch):
    monkeypatch.setattr(Place, "has", lambda _, dtype: dtype.char in "?fF")


@pytest.fixture
def fetches(monkeypatch):
    """The size of each array that comes to the host."""
    sizes, fetch = [], Place.get
    monkeypatch.setattr(Place, "get", lambda place, X: sizes.append(X.size) or fetch(place, X))
    return sizes


# Products that are rounded


@pytest.mark.parametrize("has_double", [True, False])
@pytest.mark.parametrize(("bits", "mode"), [(11, np.round), (11, np.trunc), (8, np.round)])
@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1), ("f4", 1e34), ("f4", 1e-25), ("c8", 1)])
def test_products_have_full_precision(dtype, scale, bits, mode, has_double, monkeypatch, request):
    if not has_double:
        request.getfixturevalue("without_double")
    D, X, Y = (
        scale * gaussian((200, 30), dtype),
        gaussian((30, 4), dtype),
        gaussian((200, 4), dtype),
    )
    A = rn.on_device(put(D))
    A @ X  # The view is older than the setting, and has been used.
    round_products(monkeypatch, bits, mode)
    assert distance(get(put(D) @ put(X)), double(D) @ X) > 1e-4
    assert distance(np.asarray(A @ X), double(D) @ X) < 4 * SINGLE
    assert distance(A.H @ Y, double(D).conj().T @ Y) < 4 * SINGLE
    for S in (rn.SASO()(20, 200, rng=0, dtype=dtype), rn.Gaussian()(20, 200, rng=0, dtype=dtype)):
        assert distance(S @ A, S.toarray() @ double(D)) < 4 * SINGLE


@pytest.mark.usefixtures("without_double")
def test_tf32_changes_no_answer(monkeypatch):
    H = symmetric(0.7 ** np.arange(200))
    D = with_spectrum(2000, 20, np.geomspace(1, 1e-2, 20), np.float32)
    expected = rn.NystromEVD()(H, 30, rng=0).w
    round_products(monkeypatch, 11)
    w, V = map(get, rn.NystromEVD()(put(H), 30, rng=0))
    assert np.abs(w - expected).max() < 32 * SINGLE
    assert orthogonality_loss(get(rn.QBSVD()(put(D), 10, rng=0).U)) < 32 * SINGLE
    x = get(rn.lstsq(put(D), put(D @ np.ones(20, "f4")), rng=0).x)
    assert distance(x, np.ones(20)) < 100 * SINGLE
    assert distance(H @ V[:, :5], V[:, :5] * w[:5]) < 1e-4


def coarse_pair(H, bits, **options):
    def product(X):
        return put(rounded(H @ rounded(fetched(X), bits), bits))

    return rn.on_device((product, product), shape=H.shape, like=put(H), **options)


@pytest.mark.parametrize("takes_blocks", [True, False])
def test_coarse_functions_are_measured_told_of_once_and_allowed_for(takes_blocks):
    w = 0.7 ** np.arange(200)
    A = coarse_pair(symmetric(w), 8, takes_blocks=takes_blocks)
    with pytest.warns(UserWarning, match="accurate only to about") as told:
        fit = rn.eigh(A, 3, psd=True, rng=0)
    assert [warning.filename for warning in told] == [__file__]
    assert 2**-10 < A.accuracy < 2**-7
    assert np.abs(get(fit.w) - w[:3]).max() < A.accuracy
    assert np.abs(get(rn.RPCholesky()(A.H, 30, rng=0).w)[:3] - w[:3]).max() < A.accuracy
    low, high = rn.norm(A, 2, rng=0).interval()
    assert low < 1 < high < 1 + 8 * A.accuracy


def test_coarse_functions_excuse_no_plain_asymmetry():
    H = symmetric(np.linspace(1, 2, 100)) + 0.02 * np.triu(gaussian((100, 100), "f4"))
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="not Hermitian"):
        rn.eigh(coarse_pair(H, 8), 2, rng=0)


@pytest.mark.parametrize("scale", [0, 1e-25, 1, 1e25])
def test_precise_functions_have_no_error_beyond_rounding(scale):
    assert coarse_pair(scale * symmetric(np.linspace(1, 2, 100)), 24).accuracy == 0


# What is missing


def test_no_mT_and_no_qr(monkeypatch):
    def missing(*_):
        raise NotImplementedError

    monkeypatch.delattr(ARRAY, "mT")
    monkeypatch.setattr(xp.linalg, "qr", missing)
    householder = rn.QBSVD(qb=rn.QB1(rf=rn.RF1(orth=rn.HouseholderOrth())))
    for shape in [(300, 40), (40, 300)]:
        D = with_spectrum(*shape, 0.5 ** np.arange(8), np.complex128)
        for algorithm in (householder, rn.SinglePassSVD(), rn.svd):
            U, s, Vh = map(get, algorithm(put(D), 12, rng=0))
            assert max(distance(U * s @ Vh, D), orthogonality_loss(U)) < 1e-12


def test_no_64_bit_integers(monkeypatch):
    monkeypatch.delattr(xp, "int64")
    fit = rn.column_id(put(D := with_spectrum(60, 20, [3, 2, 1])), 3, rng=0)
    assert fit.J.dtype == xp.int32
    assert distance(D[:, get(fit.J)] @ get(fit.X), D) < 1e-12


GRADED = 0.5 ** np.arange(100)


@pytest.mark.usefixtures("without_double")
@pytest.mark.parametrize("shape", [(3000, 100), (100, 3000), (500, 500)])
@pytest.mark.parametrize("view", [put, lambda D: rn.counted(put(D))])
def test_without_double_precision_the_matrix_is_fetched_once(shape, view, fetches):
    D = symmetric(np.r_[GRADED, np.zeros(400)]) if shape[0] == shape[1] else None
    D = with_spectrum(*shape, GRADED, np.float32) if D is None else D
    s = np.linalg.svdvals(double(D))[:16]
    variances = np.linalg.svdvals(D - double(D).mean(axis=0))[:16] ** 2 / (len(D) - 1)
    calls = [(lambda: rn.svd(view(D), 16, rng=0).s, s)]
    calls.append((lambda: rn.pca(view(D), 16, rng=0).explained_variance, variances))
    if shape[0] == shape[1]:
        calls.append((lambda: rn.eigh(view(D), 16, rng=0).w, s))
    for call, truth in calls:
        fetches.clear()
        assert np.abs(get(call()) / truth - 1).max() < 2e-3
        assert sum(fetches) < 1.5 * D.size


@pytest.mark.usefixtures("without_double")
def test_the_copy_does_not_outlive_its_call_and_needs_room(fetches, monkeypatch):
    D = with_spectrum(400, 100, GRADED, np.float32)
    A, s = rn.on_device(array := put(D.copy())), np.linalg.svdvals(double(D))[:16]
    rn.svd(A, 16, rng=0)
    array *= 2
    assert np.abs(get(rn.svd(A, 16, rng=0).s) / s - 2).max() < 2e-3
    fetches.clear()
    monkeypatch.setattr(host_copy, "fits_in_memory", lambda *_: False)
    assert np.abs(get(rn.svd(A, 16, rng=0).s) / s - 2).max() < 2e-3
    assert sum(fetches) > 2 * D.size


# Prepared solvers, and the methods of results

SOLVERS = [row for row in TABLE if hasattr(row.algorithm, "prepare")]


@pytest.mark.parametrize(
    "solver", [row.algorithm for row in SOLVERS], ids=[r.name for r in SOLVERS]
)
def test_a_prepared_solver_answers_there(solver):
    is_square = isinstance(solver, rn.QuadraticSolver | rn.LinearSolver)
    D = hermitian(40, np.linspace(1, 2, 40)) if is_square else gaussian((90, 12))
    sides = [gaussian(len(D), seed=1)]
    sides += [gaussian(12, seed=2)] if isinstance(solver, rn.SaddleSolver) else []
    ridge = {} if isinstance(solver, rn.LinearSolver) else {"mu": 0.5}
    here, there = (solver.prepare(A, **ridge, rng=0) for A in (D, put(D)))
    assert distance(get(there(*map(put, sides)).x), here(*sides).x) < 1e-9
    if ridge:
        here, there = here.updated(mu=0.01), there.updated(mu=0.01)
        assert distance(get(there(*sides).x), here(*sides).x) < 1e-9


def test_preparing_is_one_call_to_a_monitor():
    events, solver = [], rn.NystromPCG()
    with rn.monitor(events.append):
        solver.prepare(hermitian(40, np.linspace(1, 2, 40)), mu=1, rng=0).updated(mu=0.1)
    outermost = [(event.algorithm, event.kind) for event in events if not event.depth]
    assert outermost == [(solver, "start"), (solver, "end")] * 2


LOW_RANK = np.abs(gaussian((60, 3))) @ np.abs(gaussian((3, 20), seed=1))


@pytest.mark.parametrize(
    "algorithm",
    [rn.cur, rn.SubsetCUR(), rn.column_id, rn.row_id, rn.TwoSidedID(), rn.QB1(), rn.LowRankLU()],
)
@pytest.mark.parametrize("D", [LOW_RANK, LOW_RANK.T], ids=["tall", "wide"])
def test_a_low_rank_result_multiplies_out(algorithm, D):
    fit = algorithm(put(D), 3, rng=0)
    for product in (fit.toarray(), np.matmul(*fit.factors()), fit.as_operator().toarray()):
        assert distance(product, D) < 1e-10


def test_the_other_methods_of_results():
    G = LOW_RANK @ LOW_RANK.T
    w, V = map(get, rn.RPCholesky()(put(G), 3, rng=0))
    assert distance(V * w @ V.T, G) < 1e-10

    fit = rn.SparsePCA(alpha=0, ridge=0)(put(LOW_RANK), 3, rng=0)
    assert distance(fit.inverse_transform(fit.scores), LOW_RANK) < 1e-6

    snapshots = gaussian((60, 2)) @ np.power.outer([0.9, 0.5], np.arange(10))
    fit = rn.DMD()(put(snapshots), 2, rng=0)
    assert distance(fit.predict(put(np.arange(10.0))), snapshots) < 1e-10

    fits = rn.NystromPCG().path(put(G), put(G[0]), put(np.array([1.0, 2.0])), rng=0)
    assert distance(get(fits[1].x), np.linalg.solve(G + 2 * np.eye(60), G[0])) < 1e-9
