import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.matrices import public_matrix, with_spectrum


def test_the_bootstrap_bounds_cover_as_stated():
    A = with_spectrum(3000, 6, 0.4 ** np.arange(6))
    _, s, Vh = np.linalg.svd(A, full_matrices=False)
    covered = []
    for seed in range(150):
        result = rn.OneSidedSVD(sampling_factor=100)(A, 2, rng=seed)
        sines = np.sqrt(1 - np.sum(result.Vh * Vh[:2], axis=1) ** 2)
        errors = np.abs(result.s - s[:2]).max(), sines.max()
        covered.append(np.less_equal(errors, result.error_bound(0.8, samples=50, rng=seed)))
    assert np.mean(covered, axis=0) == pytest.approx(0.8, abs=0.1)


def test_a_matrix_too_short_to_sketch_is_exact():
    result = rn.OneSidedSVD()(with_spectrum(30, 6, [3, 2, 1]), 2)
    assert result.s == pytest.approx([3, 2], rel=1e-14)
    assert result.error_bound() == (0, 0)


@pytest.mark.parametrize("gap", [2.0, 1.001, 1 + 1e-7])
def test_numerical_rank_resolves_values_on_both_sides_of_the_threshold(gap):
    s = np.r_[np.geomspace(1, 1e-3 * gap, 20), np.geomspace(1e-3 / gap, 1e-6, 200)]
    assert rn.numerical_rank(sp.diags_array(s), tol=1e-3, rng=0) == 20


def test_numerical_rank_of_public_matrices():
    A = public_matrix("graph/Erdos971")
    assert rn.numerical_rank(A.toarray(), tol=1e-10) == 413
    assert rn.numerical_rank(A, tol=0.3, rng=0) == np.linalg.matrix_rank(A.toarray(), rtol=0.3)
    with pytest.warns(rn.ConvergenceWarning, match="Raise tol"):
        rn.numerical_rank(A.toarray(), tol=1e-17)
