"""`DirectPSD` on one triangle, and with factors in single precision."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import randnla as rn
from randnla.quadratics import dense_cholesky, direct
from randnla.quadratics.equilibration import ResidualMetric
from randnla.quadratics.probed import ProbedSolve
from tests.matrices import distance, gaussian, hermitian

N = 150


@pytest.fixture
def precisions(monkeypatch):
    """Treat every matrix as a large one, and list the bits of each whole factor."""
    bits = []
    factor = dense_cholesky.Cholesky.__init__

    def noted(self, lower):
        if len(lower) >= N:
            bits.append(np.finfo(lower.dtype).bits)
        factor(self, lower)

    monkeypatch.setattr(direct, "_pays_to_mix", lambda size: True)
    monkeypatch.setattr(dense_cholesky, "_CACHED_ORDER", 0)
    monkeypatch.setattr(dense_cholesky.Cholesky, "__init__", noted)
    return bits


def lapack(G, h):
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(G), h)


def test_single_factors_are_for_large_matrices_and_few_sides():
    G = rn.as_operator(np.broadcast_to(1.0, (5000, 5000)))
    assert direct._pays_to_mix(direct.Size.of(G, np.ones(5000)))
    assert not direct._pays_to_mix(direct.Size.of(G, np.ones((5000, 500))))
    assert not direct._pays_to_mix(direct.Size.of(rn.as_operator(np.eye(N))))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("decades", [0, 20])
def test_single_factors_are_refined_to_the_accuracy_of_lapack(precisions, dtype, scale, decades):
    s = np.logspace(0, decades, N)[:, None]
    # Along a single small eigenvalue, either error would be a single random number.
    G = scale * (s * hermitian(N, np.repeat([1, 0.02], N // 2), dtype) * s.T)
    X = gaussian((N, 2), "c16") / s
    fit = rn.DirectPSD()(np.asfortranarray(G), G @ X, mu=0)
    assert precisions == [32]
    assert distance(s * fit.x, s * X) < 2 * distance(s * lapack(G, G @ X), s * X)


@pytest.mark.parametrize(
    ("spectrum", "expected"),
    [
        (np.geomspace(1, 1e-10, N), [64]),  # The first pivots foretell it.
        (np.append(np.ones(N - 1), 1e-10), [32, 64]),
    ],
)
def test_an_ill_conditioned_matrix_is_factored_in_double(precisions, spectrum, expected):
    G, x = hermitian(N, spectrum), gaussian(N, seed=1)
    fit = rn.DirectPSD()(G, G @ x, mu=0, tol=1e-6)
    assert precisions == expected
    assert distance(fit.x, x) < 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_single_factors_do_not_hide_a_null_vector(precisions, seed):
    Q, x = np.linalg.qr(gaussian((N, N - 1), seed=seed)).Q, gaussian(N, seed=9)
    fit = rn.DirectPSD()(Q @ Q.T, Q @ (Q.T @ x), mu=0)
    assert distance(fit.x, Q @ (Q.T @ x)) < 1e-13


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_single_data_is_refined_by_double_residuals(precisions, dtype):
    G, h = hermitian(N, np.geomspace(1, 2e-5, N), dtype), gaussian(N, dtype)
    fit = rn.DirectPSD()(G, h, mu=2e-5)
    assert precisions == [32]
    assert fit.x.dtype == dtype
    assert distance(fit.x, lapack(G + 2e-5 * np.eye(N), h)) < 1e-6


@pytest.mark.parametrize(("entry", "message"), [(1e-3, "not Hermitian"), (np.nan, "NaN")])
@pytest.mark.parametrize("place", [(3, 140), (140, 3)])
def test_a_bad_entry_is_found_in_either_triangle(precisions, entry, message, place):
    G = np.eye(N)
    G[place] = entry
    with pytest.raises(ValueError, match=message):
        rn.DirectPSD().prepare(G, mu=0)


@pytest.mark.parametrize("kernel", [rn.Matern(), lambda X, Y: (X @ Y.conj().T + 1) ** 2])
def test_a_weighted_kernel_is_read_by_tiles(precisions, kernel):
    X, w, h = gaussian((600, 2), "c16"), np.linspace(0.1, 2, 600), gaussian(600, seed=1)
    K = rn.scaled(rn.KernelMatrix(X, kernel=kernel), rows=w, columns=w)
    truth = lapack(w[:, None] * kernel(X, X) * w + 3 * np.eye(600), h)
    assert distance(rn.DirectPSD()(K, h, mu=3).x, truth) < 1e-11
    assert distance(rn.DirectPSD().prepare(K, mu=3)(h).x, truth) < 1e-11
    assert precisions == [32, 64]


def test_many_right_hand_sides_are_each_solved_and_judged():
    G, H = hermitian(20, np.geomspace(1, 1e-3, 20)), gaussian((20, 513))
    solve = pickle.loads(pickle.dumps(rn.DirectPSD().prepare(G, mu=0)))
    fit = solve(H, x0=H)
    assert distance(fit.x, lapack(G, H)) < 1e-12
    assert fit.residual_norm.shape == (513,)
    assert 0 < fit.residual_norm.min() <= fit.residual_norm.max() < 1e-11
    H[:, 256:] = 0
    with pytest.warns(rn.ConvergenceWarning, match="rounding level") as caught:
        assert not solve(H, tol=1e-20).converged
    assert len(caught) == 1


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_a_block_is_substituted_by_bands(dtype):
    C, X = gaussian((730, 40), dtype), gaussian((730, 7), dtype, seed=1)
    G = C @ C.conj().T + 730 * np.eye(730, dtype=dtype)
    factor = dense_cholesky.Cholesky(np.array(G, order="F"))
    assert distance(factor(G @ X), X) < 20 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_many_sides_are_checked_by_a_few_products(dtype, scale):
    G = hermitian(200, np.geomspace(1, 1e-2, 200), dtype) * np.dtype(dtype).type(scale)
    H = (gaussian((200, 600)) * np.geomspace(1e-10, 1e10, 600)).astype(dtype)
    H[:, 7] = 0
    fit = rn.solve_psd(G, H)
    truth = np.linalg.solve(G.astype(complex), H)
    errors = np.linalg.norm(fit.x - truth, axis=0)
    assert (errors <= 300 * np.finfo(dtype).eps * np.linalg.norm(truth, axis=0)).all()
    assert (fit.x.dtype, fit.converged) == (dtype, True)
    residuals = np.linalg.norm((H - G @ fit.x).astype(complex), axis=0)
    assert (residuals / 3 <= fit.residual_norm).all()
    assert (fit.residual_norm <= 3 * residuals).all()


def test_probes_do_not_pass_one_bad_column_among_many():
    G, H = hermitian(200, np.geomspace(1, 1e-2, 200)), gaussian((200, 300))
    H[:, 123] *= 1e-30
    metric = ResidualMetric(columns=(np.linalg.norm(G),))

    def inverse(error):
        return lambda B: np.linalg.solve(G, B) * (1 + error * (np.arange(300) == 123))

    assert ProbedSolve(rn.as_operator(G), inverse(0), metric, None)(H) is not None
    assert ProbedSolve(rn.as_operator(G), inverse(1e-12), metric, None)(H) is None
    assert ProbedSolve(rn.as_operator(G), inverse(0), metric, 1e-17)(H) is None


@pytest.mark.parametrize("n", [150, 1100])  # The second is first factored in single precision.
def test_a_null_vector_that_tails_off_is_left_out(n):
    v = np.r_[1, -1, 0.1, 0.01, 0.001, np.zeros(n - 5)]
    v /= np.linalg.norm(v)
    for seed in range(12 if n < 1000 else 2):
        X = gaussian((2 * n, n), seed=seed)
        X -= np.outer(X @ v, v)
        G, x = X.T @ X, gaussian(n, seed=99)
        assert distance(rn.solve_psd(G, G @ x).x, x - v * (v @ x)) < 1e-12


def test_low_rank_in_single_precision_keeps_out_of_the_null_space():
    P = np.linalg.qr(gaussian((1200, 5))).Q
    G, x = (P * np.logspace(0, -4, 5)) @ P.T, P.sum(axis=1)
    found = rn.solve_psd(G.astype("f4"), (G @ x).astype("f4"), rng=0).x
    assert np.linalg.norm(found - P @ (P.T @ found)) < 1e-4
