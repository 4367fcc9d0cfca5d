import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from tests.matrices import distance, gaussian, least_squares_problem, with_spectrum

solvers = pytest.mark.parametrize(
    "solve", [rn.SPS2(), rn.SaddlePCG(), rn.saddle], ids=["SPS2", "PCG", "saddle"]
)


@solvers
@given(
    shape=st.sampled_from([(120, 9), (9, 120), (12, 12), (40, 1), (1, 40)]),
    rank=st.integers(0, 12),
    mu=st.sampled_from([0, 0.1, 50]),
    dtype=st.sampled_from([float, complex]),
    sizes=st.sampled_from([(1, 1), (0, 1), (1, 0), (1e-150, 1e150), (0, 0)]),
    c_type=st.sampled_from([float, complex]),
)
def test_the_canonical_solution_even_when_ill_posed(solve, shape, rank, mu, dtype, sizes, c_type):
    A = with_spectrum(*shape, np.linspace(3, 1, min(rank, *shape)), dtype)
    b, c = sizes[0] * gaussian((shape[0], 2), seed=1), sizes[1] * gaussian((shape[1], 2), c_type, 2)
    x, y = solve(A, b, c, mu=mu, rng=0)
    inverse = np.linalg.pinv(A.conj().T @ A + mu * np.eye(shape[1]), rtol=1e-10)
    expected = inverse @ (A.conj().T @ b - c)
    assert distance(x, expected) < 1e-12
    assert np.abs(y - (b - A @ expected)).max() <= 1e-11 * max(sizes)


@solvers
def test_the_limit_of_the_dual_solution(solve):
    A, b, c = with_spectrum(60, 8, [3, 2, 1.0]), gaussian(60), gaussian(8)
    nearly = np.linalg.solve(A @ A.T + 1e-7 * np.eye(60), A @ c + 1e-7 * b)
    assert distance(solve(A, b, c, rng=0).y, nearly) < 1e-6


@solvers
@pytest.mark.parametrize("cond", [1e4, 1e10])
def test_ill_conditioned_problems_are_as_accurate_as_by_qr(solve, cond):
    A, _, x = least_squares_problem(900, 30, cond, 0)
    y = 1e-3 * gaussian(900, seed=4)
    b, c = A @ x + y, A.T @ y
    Q, R = np.linalg.qr(A)
    y_by_qr = b - Q @ (Q.T @ b - np.linalg.solve(R.T, c))
    result = solve(A, b, c, rng=0)
    assert result.backward_error < 2e-15
    assert distance(result.y, y) < 30 * distance(y_by_qr, y)
