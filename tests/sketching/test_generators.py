import itertools
import pickle
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from tests.effort import every
from tests.matrices import distance, gaussian

GENERATORS = [
    rn.Gaussian(),
    rn.SASO(),
    rn.SASO(nnz=3, construction="uniform", values="interval"),
    rn.Rademacher(),
    rn.Uniform(),
    rn.Composed(expansion=1.5),
    rn.Haar(),
    rn.LASO(nnz=3),
    rn.Sampling(),
    rn.Sampling(replace=False),
    *(rn.SRFT(transform=transform) for transform in ("dct", "dft", "hadamard")),
    rn.SRFT(permute=False),
    rn.BlockSRFT(),
    rn.BlockSRFT(blocks=3, transform="hadamard", permute=False),
]
generators = pytest.mark.parametrize("generator", GENERATORS, ids=repr)


@generators
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_products_on_either_side_match_the_explicit_operator(generator, dtype):
    for shape in [(20, 300), (300, 20), (9, 9)]:
        S = generator(*shape, rng=0, dtype=dtype)
        E = S.toarray()
        assert isinstance(S, LinearOperator)
        assert (S.shape, E.shape, E.dtype) == (shape, shape, dtype)
        for view, M in [(S, E), (S.H, E.conj().T), (S.T, E.T), (S.H.T, E.conj())]:
            np.testing.assert_array_equal(view.toarray(), M)
            A, B = gaussian((M.shape[1], 5), complex), gaussian((5, len(M)))
            for convert in (np.asarray, sp.csr_array, sp.coo_matrix, rn.as_operator):
                assert distance(view @ convert(A), M @ A) < 1e-14
                assert distance(convert(B) @ view, B @ M) < 1e-14
            assert distance(view @ aslinearoperator(A), M @ A) < 1e-14
            assert distance(view @ A[:, 0], M @ A[:, 0]) < 1e-14
            assert distance(B[0] @ view, B[0] @ M) < 1e-14
        assert distance(S @ S.H, E @ E.conj().T) < 1e-14
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(S)).toarray(), E)


@generators
@settings(max_examples=15)
@given(ends=st.tuples(st.integers(-9000, 9000), st.integers(-9000, 9500)))
def test_a_slice_is_that_part_of_the_whole(generator, ends):
    S, part = generator(17, 9000, rng=0, dtype=complex), slice(*ends)
    E = S.toarray()[:, part]
    exactly = 1e-14 if isinstance(generator, rn.Haar | rn.Composed) else 0  # These are products.
    np.testing.assert_allclose(S[:, part].toarray(), E, rtol=0, atol=exactly)
    np.testing.assert_allclose(S.H[part][1:].toarray(), E.conj().T[1:], rtol=0, atol=exactly)
    x = gaussian(E.shape[1])
    np.testing.assert_allclose(S[:, part] @ x, E @ x, atol=1e-11)


@pytest.mark.parametrize("generator", GENERATORS[:6], ids=repr)
def test_a_slice_is_generated_alone(generator):
    S = generator(50, 10**15, rng=0)
    assert np.linalg.norm(S[:, -2000:].toarray()) ** 2 == pytest.approx(2000, rel=0.05)
    with pytest.raises(IndexError, match=r"S\[:, a:b\]"):
        S[:3]


@generators
def test_a_product_in_many_pieces(generator):
    m = 1_100_000 if isinstance(generator, rn.SASO) else 90_000
    S, x = generator(9, m, rng=0), gaussian((m, 2))
    assert distance(S @ x, S.toarray() @ x) < 1e-12
    assert distance(S.H @ x[:9], S.toarray().T @ x[:9]) < 1e-12


@generators
@pytest.mark.parametrize("dtype", every(2, [np.complex128, np.float64]))
def test_the_expected_gram_matrix_is_the_identity(generator, dtype):
    rng = np.random.default_rng(0)
    wide = np.array([generator(3, 7, rng=rng, dtype=dtype).toarray() for _ in range(500)])
    tall = np.array([generator(7, 3, rng=rng, dtype=dtype).toarray() for _ in range(500)])
    for samples in (wide.conj().mT @ wide, tall @ tall.conj().mT):
        error = np.abs(samples.mean(axis=0) - np.eye(7))
        assert (error <= 5 * samples.std(axis=0) / np.sqrt(len(samples)) + 1e-12).all()


@generators
def test_one_seed_draws_one_sketch_in_either_precision(generator):
    single, double = (generator(9, 80, rng=3, dtype=dtype).toarray() for dtype in "fd")
    assert distance(single, double) < 1e-6
    assert distance(generator(9, 80, rng=4).toarray(), double) > 0.5


def test_gaussian_entries_are_normal_and_tiles_are_independent():
    E = rn.Gaussian()(64, 4096, rng=0).toarray() * 8
    assert stats.kstest(E.ravel(), "norm").pvalue > 1e-4
    correlations = np.corrcoef(E.T.reshape(4, -1)) - np.eye(4)
    assert np.abs(correlations).max() < 5 / 256


@pytest.mark.parametrize(
    ("construction", "patterns"),
    [
        ("stacked", list(itertools.product([0, 1], [2, 3], [4, 5, 6]))),
        ("uniform", list(itertools.combinations(range(7), 3))),
    ],
)
def test_saso_patterns_and_signs_are_uniform(construction, patterns):
    E = rn.SASO(nnz=3, construction=construction)(7, 30_000, rng=0).toarray()
    np.testing.assert_allclose(np.abs(E[E != 0]), 3**-0.5)
    counts = Counter((tuple(np.flatnonzero(column)), tuple(column[column != 0])) for column in E.T)
    assert {pattern for pattern, _ in counts} == set(patterns)
    assert len(counts) == 8 * len(patterns)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-4
