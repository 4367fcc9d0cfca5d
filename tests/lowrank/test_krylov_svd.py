"""The promise that every singular value is within rtol, on the spectra that make it hard."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from tests.effort import every
from tests.matrices import distance, eps, gaussian, orthogonality_loss, public_matrix, with_spectrum

N = 2000
_I = np.arange(1.0, N + 1)


def lone_value(rtol, leaders=0, tail=0):
    cluster = np.linspace(1, 1 - rtol / 100, N - 1 - leaders - tail)
    return np.r_[np.linspace(3, 2, leaders), 1 + 4 * rtol, cluster, np.linspace(0.9, 0, tail)]


SPECTRA = {
    "slow decay": (_I**-0.5, 20),
    "flat": (np.linspace(1, 0, N), 10),
    "lone value": (lone_value(1e-3), 1),
    "lone value above a tail": (lone_value(1e-3, tail=N // 2), 1),
    "lone value after leaders": (lone_value(1e-3, leaders=9, tail=N // 2), 12),
    "lone value at the top of a flat spectrum": (np.r_[1.004, np.linspace(1, 0, N - 1)], 1),
    "repeated beyond the block": (np.r_[np.full(30, 1.01), np.linspace(1, 0, N - 30)], 35),
    "staircase": (np.repeat(0.5 ** np.arange(50), 40), 50),
    "graded": (np.maximum(0.3 ** _I.clip(max=99), 1e-17), 40),
    "one giant": (np.r_[1e9, _I[:-1] ** -0.5], 10),
    "low rank": (np.r_[np.linspace(2, 1, 7), np.zeros(N - 7)], 20),
}


def assert_promise(s, truth, rtol):
    truth = truth[: len(s)]
    assert (np.abs(s - truth) <= np.maximum(rtol * truth, 32 * eps(s.dtype) * truth[0])).all()


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("name", SPECTRA)
def test_hard_spectra(name, dtype):
    truth, k = SPECTRA[name]
    for seed in every(3, range(6)):
        # Our start is Gaussian, so a diagonal matrix is as hard as any with that spectrum.
        A = sp.diags_array(np.random.default_rng(seed).permutation(truth).astype(dtype))
        U, s, Vh = rn.svd(A, k, rng=seed)
        assert_promise(s, truth, 1e-3)
        assert max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) < 100 * eps(dtype)
        assert distance(A @ Vh.conj().T, U * s) < 100 * eps(dtype)


@pytest.mark.parametrize("rtol", [1e-1, 1e-2, 1e-5])
@pytest.mark.parametrize("block_size", [1, 8])
def test_the_lone_value_over_many_seeds(rtol, block_size):
    truth = lone_value(rtol, tail=N // 2)
    algorithm = rn.KrylovSVD(rtol=rtol, block_size=block_size)
    for seed in every(3, range(15)):
        assert_promise(algorithm(sp.diags_array(truth), 1, rng=seed).s, truth, rtol)


@given(
    m=st.integers(1, 70),
    n=st.integers(1, 70),
    share=st.floats(0, 1),
    levels=st.lists(st.sampled_from([1, 1.003, 0.5, 1e-4, 1e-9, 0]), min_size=1, max_size=4),
    block_size=st.sampled_from([None, 1, 3]),
    rtol=st.sampled_from([1e-2, 1e-3, 1e-12]),
)
def test_small_matrices_with_repeated_values(m, n, share, levels, block_size, rtol):
    A = with_spectrum(m, n, np.resize(levels, min(m, n)))
    k = max(1, round(share * min(m, n)))
    s = rn.KrylovSVD(rtol=rtol, block_size=block_size)(A, k, rng=0).s
    assert len(s) == k
    assert_promise(s, np.linalg.svdvals(A), rtol)


@pytest.mark.parametrize("noise", [1e-2, 1e-6, 1e-11])
def test_the_approximation_is_near_the_best_however_small_the_tail(noise):
    s = np.r_[np.linspace(1, 0.1, 30), np.full(270, noise)]
    A = with_spectrum(400, 300, s)
    result, best = rn.KrylovSVD()(A, 30, rng=0), np.linalg.norm(s[30:]) / np.linalg.norm(s)
    assert distance(result.toarray(), A) < 1.01 * best
    assert result.error == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize("name", ["complex/young1c", "graph/Erdos971", "lsq/Maragal_4"])
def test_public_matrices(name):
    A = public_matrix(name)
    assert_promise(rn.svd(A, 25, rng=0).s, np.linalg.svdvals(A.toarray()), 1e-3)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        assert not rn.KrylovSVD(maxiter=2)(gaussian((400, 300)), 10, rng=0).converged
