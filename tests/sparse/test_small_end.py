import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import randnla as rn
from randnla.core import memory
from randnla.core.results import amended
from randnla.eigen import shift_invert, shifted, smallest_svd
from randnla.eigen.pencil import Pencil
from tests.matrices import distance, double, orthogonality_loss, public_matrix
from tests.sparse.graphs import grid, grid_spectrum, random_graph

SOLVERS = [rn.ShiftInvert(), rn.LOBPCG(preconditioner=rn.ApproximateCholesky())]
EPS = np.finfo(float).eps


def assert_pairs(fit, A, truth, B=None, size=None, rtol=1e-3):
    (w, V), size = map(double, fit), size or abs(A).sum(axis=1).max()
    BV, unit = V if B is None else B @ V, np.finfo(fit.w.dtype).eps
    assert fit.converged
    assert (np.abs(w - truth) <= rtol * np.abs(truth) + 32 * EPS * size).all()
    assert np.abs(V.conj().T @ BV - np.eye(len(w))).max() < 100 * unit
    allowed = 10 * rtol**0.5 * np.abs(w).max() + 100 * unit * size
    assert np.linalg.norm(A @ V - BV * w) <= allowed * np.linalg.norm(BV)


def mass(n, dtype=float):
    B = sp.diags_array([1, 4, 1], offsets=[-1, 0, 1], shape=(n, n), dtype=dtype)
    return sp.csr_array((d := sp.diags_array(np.linspace(1, 5, n))) @ B @ d)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("seed", range(5))
def test_repeated_values(solver, seed):
    L = grid(9, 9, 9)  # Its values come in threes and sixes.
    assert_pairs(solver(L, 17, rng=seed), L, grid_spectrum(9, 9, 9)[:17], rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@settings(max_examples=25)
@given(
    degree=st.floats(2, 16),
    decades=st.sampled_from([0, 3, 7]),
    phases=st.sampled_from([(1,), (1, -1), (1, 1j)]),
    k=st.integers(1, 25),
    scale=st.sampled_from([1, 1e-150, 1e150]),
    seed=st.integers(0, 2**16),
)
def test_graphs_with_any_number_of_components(solver, degree, decades, phases, k, scale, seed):
    L = random_graph(200, degree, decades, seed, phases)
    fit = solver(scale * L, k, rng=seed)
    assert_pairs(amended(fit, w=fit.w / scale), L, np.linalg.eigvalsh(L.toarray())[:k])


@pytest.mark.parametrize(
    ("shape", "k", "expected"),
    [
        ((6, 15), 6, rn.DirectEVD),
        ((90, 130), 6, rn.ShiftInvert),
        ((19, 22, 26), 6, rn.KrylovEVD),
    ],
)
def test_the_route_follows_the_graph(shape, k, expected):
    fit = rn.eigh(L := grid(*shape), k, which="smallest", rng=0)
    assert type(fit.algorithm) is expected
    assert_pairs(fit, L, grid_spectrum(*shape)[:k], rtol=1e-5)


def test_lanczos_goes_first_on_a_cube_and_no_copy_of_a_value_is_missed():
    L = grid(21, 21, 21)
    assert type(rn.explain(rn.eigh, L, 8, which="smallest").steps[0].algorithm) is rn.KrylovEVD
    assert_pairs(
        rn.eigh(L, 8, which="smallest", rng=0), L, grid_spectrum(21, 21, 21)[:8], rtol=1e-5
    )


def test_two_volumes_go_to_randomized_elimination():
    pytest.importorskip("numba")
    L = sp.block_diag([grid(27, 28, 29), grid(3, 3, 3)], "csr")
    fit = rn.eigh(L, 4, which="smallest", rng=0)
    assert fit.algorithm == SOLVERS[1]
    assert_pairs(fit, L, np.r_[0, grid_spectrum(27, 28, 29)[:3]], rtol=1e-5)


def test_an_embedding_of_a_well_connected_graph_needs_no_factors():
    L = random_graph(1500, 16, 0.3, 0) + grid(1, 1500)
    D = sp.diags_array(L.diagonal(), format="csr")
    fit = rn.eigh(L, 4, which="smallest", B=D, rng=0)
    assert type(fit.algorithm) is rn.KrylovEVD
    scale = L.diagonal() ** -0.5
    assert_pairs(fit, L, np.linalg.eigvalsh(scale * L.toarray() * scale[:, None])[:4], D)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (1, 37), (5, 9), (4, 5, 6)])
def test_the_depth_of_a_graph(shape):
    L = grid(*shape)
    distances = shortest_path(abs(L), indices=np.diff(L.indptr).argmax(), unweighted=True)
    assert Pencil(L, None, None).reach == (distances.max(), True)
    assert not Pencil(sp.block_diag([L, L], "csr"), None, None).reach.is_connected


@pytest.mark.parametrize("k", [5, 30, 36])
def test_each_null_vector_takes_a_few_solves(k):
    L = sp.block_diag([grid(4, 5 + i) for i in range(30)], "csr")
    fit = rn.ShiftInvert()(L, k, rng=0)
    assert_pairs(fit, L, np.sort(np.hstack([grid_spectrum(4, 5 + i) for i in range(30)]))[:k])
    assert fit.iterations <= k / 2


@pytest.mark.parametrize("width", [1, 8])
def test_the_shift_moves_up_to_the_crowded_values_of_a_strip(width, monkeypatch):
    monkeypatch.setattr(shift_invert, "_search_costs", lambda *_: {width: 0})
    across = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3, 3))
    A = sp.csr_array(sp.kronsum(across, grid(1, 1500)))
    fit = rn.ShiftInvert()(A, 5, rng=0)
    assert fit.w - (2 - 2**0.5) == pytest.approx(grid_spectrum(1, 1500)[:5], abs=1e-10)
    assert fit.iterations < 60  # At zero it would take hundreds.


def test_an_adjacency_matrix_is_not_factored_in_the_hope_that_it_is_definite(monkeypatch):
    L = random_graph(400, 8, 0, 0)
    W = sp.csr_array(sp.diags_array(L.diagonal()) - L)
    monkeypatch.delattr(shifted, "SparseLU")
    assert_pairs(rn.eigh(W, 3, which="smallest", rng=0), W, np.linalg.eigvalsh(W.toarray())[:3])


@pytest.mark.parametrize(("spread", "expected"), [(1, rn.KrylovEVD), (1e4, rn.LOBPCG)])
def test_without_room_for_factors(spread, expected, monkeypatch):
    n, rng = 1500, np.random.default_rng(0)
    R, d = (
        sp.random_array((n, n), density=0.01, rng=rng),
        sp.diags_array(np.geomspace(1, spread, n)),
    )
    A = sp.csr_array(d**0.5 @ (0.15 * (R + R.T) + sp.eye_array(n)) @ d**0.5)
    monkeypatch.setattr(memory, "machine_memory", lambda: 1.5e7)
    fit = rn.eigh(A, 3, which="smallest", rng=0)
    assert type(fit.algorithm) is expected
    assert_pairs(fit, A, np.linalg.eigvalsh(A.toarray())[:3])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("is_normalised", [False, True])
def test_rough_weights_in_either_precision(dtype, is_normalised):
    L = grid(25, 25, decades=4)
    d = sp.diags_array(L.diagonal() ** -0.5)
    L = sp.csr_array((N := d @ L @ d) + N.T if is_normalised else L).astype(dtype)
    fit = rn.eigh(L, 5, which="smallest", rng=0)
    assert fit.w.dtype == fit.V.dtype == dtype
    assert_pairs(fit, L, np.linalg.eigvalsh(double(L.toarray()))[:5])


def test_an_indefinite_matrix_has_its_algebraically_smallest():
    A = grid(25, 25) - 0.5 * sp.eye_array(625)
    assert_pairs(rn.eigh(A, 4, which="smallest", rng=0), A, grid_spectrum(25, 25)[:4] - 0.5)
    for call in (rn.ShiftInvert(), lambda *x: rn.eigh(*x, which="smallest", psd=True)):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            call(A, 4)


@pytest.mark.parametrize("sigma", [-1, 0, 1e-3, 2.5, 4.0, 9])  # 0 and 4 are eigenvalues.
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
def test_the_nearest_to_a_shift(sigma, form):
    L, spectrum = grid(20, 20), grid_spectrum(20, 20)
    fit = rn.eigh(form(L), 22, sigma=sigma, rng=0)
    assert np.abs(fit.w - sigma) == pytest.approx(np.sort(np.abs(spectrum - sigma))[:22], abs=1e-7)
    assert np.linalg.norm(L @ fit.V - fit.V * fit.w) < 1e-2
    assert orthogonality_loss(fit.V) < 1e-13


@pytest.mark.parametrize(
    "options", [{"which": "smallest"}, {"which": "largest"}, {}, {"sigma": 0.1}], ids=str
)
@pytest.mark.parametrize("metric", ["diagonal", "mass", "dense", "operator", "complex"])
def test_the_generalised_problem(options, metric):
    A, B = grid(20, 20, decades=1), mass(400)
    B = sp.diags_array(A.diagonal(), format="csr") if metric == "diagonal" else B
    if metric == "complex":
        B = sp.csr_array(B + 0.5j * (sp.triu(B, 1) - sp.tril(B, -1)))
    given = {"dense": B.toarray(), "operator": aslinearoperator(B)}.get(metric, B)
    w = scipy.linalg.eigh(A.toarray(), B.toarray(), eigvals_only=True)
    order = np.argsort(abs(w - 0.1) if "sigma" in options else -w)
    truth = w[:5] if options.get("which") == "smallest" else w[order[:5]]
    assert_pairs(rn.eigh(A, 5, B=given, rng=0, **options), A, truth, B, w[-1])


def test_a_users_preconditioner_serves_a_matrix_free_problem():
    A, B = sp.csc_array(grid(25, 25, decades=3)), mass(625)
    M = LinearOperator(A.shape, splu(A + 1e-3 * sp.eye_array(625, format="csc")).solve)
    fit = rn.eigh(aslinearoperator(A), 4, which="smallest", B=aslinearoperator(B), M=M, rng=0)
    assert fit.iterations < 20
    w = scipy.linalg.eigh(A.toarray(), B.toarray(), eigvals_only=True)
    assert_pairs(fit, A, w[:4], B, w[-1])


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_finer_tolerance(solver):
    fit = attrs.evolve(solver, rtol=1e-10)(L := grid(30, 30), 6, rng=0)
    assert_pairs(fit, L, grid_spectrum(30, 30)[:6], rtol=1e-10)
    assert np.linalg.norm(L @ fit.V - fit.V * fit.w) < 1e-7


def test_a_search_that_falls_short_says_so():
    with pytest.warns(rn.ConvergenceWarning, match="stronger preconditioner"):
        assert not rn.LOBPCG(maxiter=3)(grid(30, 30, decades=5), 4, rng=0).converged


def test_arguments_that_do_not_go_together():
    L, eye = grid(20, 20), sp.eye_array(400)
    for options, complaint in [
        ({"sigma": 1, "which": "smallest"}, "neither which nor M"),
        ({"M": eye}, "smallest"),
        ({"sigma": 1, "tol": 0.1}, "give k"),
        ({"sigma": np.nan}, "sigma"),
        ({"B": sp.eye_array(3)}, "B must have the shape"),
        ({"B": sp.triu(mass(400))}, "B is not Hermitian"),
        ({"B": L - eye}, "B is not positive definite"),
        ({"B": L - eye, "which": "smallest"}, "B is not positive definite"),
        ({"B": (L - eye).toarray()}, "B is not positive definite"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            rn.eigh(L, 3, **options)
    with pytest.raises(ValueError, match="which"):
        rn.svd(L, 3, which="middle")


@pytest.mark.parametrize(
    "name", ["spd/1138_bus", "spd/bcsstk13", "graph/Erdos971", "square/reorientation_1"]
)
def test_public_matrices(name):
    A = sp.csr_array(public_matrix(name), dtype=float)
    assert_pairs(rn.eigh(A, 8, which="smallest", rng=0), A, np.linalg.eigvalsh(A.toarray())[:8])


def with_values(s, m, dtype):
    """Return a sparse m×n matrix with these singular values, by two rounds of plane rotations."""

    def turns(n, seed):
        rng = np.random.default_rng(seed)
        Q = np.linalg.qr(rng.standard_normal((n // 2, 2, 2))).Q.astype(dtype)
        pairs = sp.bsr_array(
            (Q * (1j if dtype is complex else 1), range(n // 2), range(n // 2 + 1))
        )
        return pairs.tocsr()[rng.permutation(n)]

    n = len(s)
    return sp.csr_array(turns(m, 0) @ turns(m, 1) @ sp.diags_array(s, shape=(m, n)) @ turns(n, 2))


@pytest.mark.parametrize("least", [[1e-3, 2e-3, 2e-3], [1e-11, 1e-9, 1e-4], [0, 0, 1e-10]])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((600, 600), float), ((900, 420), complex), ((420, 900), float), ((60, 40), float)],
)
def test_the_smallest_singular_triplets(least, shape, dtype, monkeypatch):
    monkeypatch.setattr("randnla.routes.smallest_svd.cost", lambda *_: 1e3)  # as if it were large
    A = with_values(np.r_[least, np.linspace(0.01, 1, min(shape) - 3)], max(shape), dtype)
    A = A if shape[0] >= shape[1] else A.T
    U, s, Vh = fit = rn.svd(A, 4, which="smallest", rng=0)
    assert (type(fit.algorithm) is rn.DirectSVD) == (shape[0] < 100)
    assert s == pytest.approx([*least, 0.01], rel=1e-5, abs=32 * EPS)
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) < 1e-13
    assert np.linalg.norm(A @ Vh.conj().T - U * s) < 1e-4
    assert np.linalg.norm(U.conj().T @ A - s[:, None] * Vh) < 1e-2
    assert distance(np.diag(U.conj().T @ A @ Vh.conj().T), s) < 1e-10


def test_a_bordered_matrix_that_would_fill_in_is_left_for_the_dense_svd(monkeypatch):
    """Squaring loses the least value, which is not zero."""
    R = sp.random_array((1300, 700), density=0.012, rng=np.random.default_rng(0), format="csc")
    A = sp.hstack([R[:, [1]] + 1e-10 * R[:, [0]], R[:, 1:]], "csr")
    monkeypatch.delattr(smallest_svd, "SparseLU")
    fit = rn.svd(A, 3, which="smallest", rng=0)
    assert fit.converged
    assert fit.s == pytest.approx(np.linalg.svdvals(A.toarray())[:-4:-1], rel=1e-3)


def test_lobpcg_reaches_rounding_level_however_its_basis_drifts():
    for seed in range(40, 52):
        A = rn.testing.hermitian(150, w := np.linspace(1, 2, 150), rng=seed)
        assert np.abs(rn.LOBPCG(rtol=1e-15)(A, 2, rng=seed).w - w[:2]).max() < 2e-14
