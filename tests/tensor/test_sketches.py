"""The contract of `randnla.tensor`, whose sketches each fit only one length."""

import math
import pickle
import runpy
from functools import reduce
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla import tensor
from randnla.tensor import KhatriRao, Kronecker, SketchedFactors, gram_tree
from tests.matrices import DTYPES, Counted, assert_follows, distance, double, eps, gaussian

OBLIVIOUS = [
    tensor.KhatriRaoSketch,
    tensor.CPSketch,
    lambda dims: tensor.TensorTrainSketch(dims=dims, rank=2, distribution="rademacher"),
    lambda dims: tensor.TwoStageSketch(dims=dims, sizes=[max(2, m - 1) for m in dims]),
    tensor.KroneckerSRFT,
    tensor.TensorSketch,
    tensor.RecursiveSketch,
    lambda dims: tensor.RecursiveSketch(dims=dims, nodes="srft"),
]
SAMPLERS = [tensor.ProductLeverageSampling, tensor.KhatriRaoLeverageSampling]
MAKERS = [*OBLIVIOUS, *SAMPLERS]
makers = pytest.mark.parametrize("make", MAKERS)


def generator_for(make, factors):
    return make(factors=factors) if make in SAMPLERS else make(dims=tuple(map(len, factors)))


def factors_of(dims, n, dtype=np.float64):
    return [gaussian((m, n), dtype, seed=k) for k, m in enumerate(dims)]


def both_products(factors):
    return [
        (Kronecker(factors), reduce(np.kron, map(double, factors))),
        (KhatriRao(factors), reduce(scipy.linalg.khatri_rao, map(double, factors))),
    ]


def test_every_public_sketch_is_here_and_is_a_value():
    generators = [generator_for(make, factors_of((3, 4), 2)) for make in MAKERS]
    others = {"KhatriRao", "Kronecker", "SketchedFactors"}
    assert {type(generator).__name__ for generator in generators} == set(tensor.__all__) - others
    for generator in generators:
        twin = pickle.loads(pickle.dumps(generator))
        assert twin == generator == attrs.evolve(generator)
        assert hash(twin) == hash(generator)
        assert (twin(2, 12, rng=1).toarray() == generator(2, 12, rng=1).toarray()).all()
        with pytest.raises(ValueError, match=r"multiply to 12.* length 13"):
            generator(2, 13)


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(1, 3), st.sampled_from(DTYPES)
)
def test_the_products_are_the_explicit_ones(dims, n, dtype):
    for A, dense in both_products(factors_of(dims, n, dtype)):
        X, Y = (
            gaussian((A.shape[1], 2), dtype),
            gaussian((len(dense), 2), np.result_type(dtype, "c8")),
        )
        I = np.arange(len(dense))[::-1]
        pairs = [
            (A @ X, dense @ X),
            (A.H @ Y, dense.conj().T @ Y),
            (A.gram_product(X), dense.conj().T @ dense @ X),
            (A.toarray(), dense),
            (A.rows(I), dense[I]),
            (A.rows_at(*np.unravel_index(I, dims)), dense[I]),
            (A.frobenius_norm(), np.linalg.norm(dense)),
            ((S := rn.Sampling()(1, len(dense), rng=0, dtype=dtype)) @ A, S @ dense),
        ]
        assert pairs[0][0].dtype == dtype
        assert max(distance(ours, theirs) for ours, theirs in pairs) < 100 * eps(dtype)


@makers
@pytest.mark.parametrize(
    ("dims", "dtype"), [((9,), "f8"), ((5, 4), "f4"), ((3, 4, 3), "c16"), ((3, 2, 3, 2, 2), "c8")]
)
def test_structured_and_plain_products_are_the_explicit_one(make, dims, dtype):
    factors, m = factors_of(dims, 2, dtype), math.prod(dims)
    S = generator_for(make, factors)(7, m, rng=0, dtype=dtype)
    for A, dense in both_products(factors):
        for form in (
            A,
            dense.astype(dtype),
            sp.csr_array(dense.astype(dtype)),
            Kronecker([dense.astype(dtype)]),
        ):
            assert (sketch := S @ form).dtype == dtype
            assert distance(sketch, S.toarray() @ dense) < 100 * eps(dtype)
    assert distance(S.H @ np.eye(7), S.toarray().conj().T) < 100 * eps(dtype)
    for c in (1e-25, 1e25):
        scaled = KhatriRao([c * factors[0], *factors[1:]])
        assert distance(S @ scaled / c, S.toarray() @ dense) < 100 * eps(dtype)
    with pytest.raises(ValueError, match=r"contains NaN"):
        S @ KhatriRao([np.nan * factors[0], *factors[1:]])


@makers
def test_norms_are_kept_on_average_and_drivers_take_them(make):
    factors, rng = factors_of((4, 3, 3), 2, complex), np.random.default_rng(0)
    generator, (A, dense) = generator_for(make, factors), both_products(factors)[1]
    grams = np.array(
        [(SA := generator(10, 36, rng=rng, dtype=complex) @ A).conj().T @ SA for _ in range(150)]
    )
    assert (
        np.abs(grams.mean(axis=0) - dense.conj().T @ dense) < 4.5 * grams.std(axis=0) / 150**0.5
    ).all()
    b = gaussian(36)
    assert (
        distance(
            rn.SPIR(sketch=generator, sampling_factor=6)(A, b, rng=0).x,
            np.linalg.lstsq(dense, b)[0],
        )
        < 1e-13
    )


@makers
def test_an_update_redoes_one_share_only(make):
    factors, new = factors_of((5, 4, 3), 2), gaussian((4, 2), seed=9)
    S, counted = generator_for(make, factors)(9, 60, rng=0), Counted(factors[0])
    sketched = SketchedFactors(S, Kronecker([counted, *factors[1:]]))
    counted.log.clear()
    updated = sketched.replace(1, new).toarray()
    assert counted.log == []
    assert distance(updated, S @ reduce(np.kron, [factors[0], new, factors[2]])) < 1e-14
    assert distance(sketched.toarray(), S @ reduce(np.kron, factors)) < 1e-14


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("n", [2, 3])
def test_sampled_rows_follow_the_leverage_scores(sampler, n, monkeypatch):
    monkeypatch.setattr(gram_tree, "_LEAF", 2)
    monkeypatch.setattr(gram_tree, "_FAN", 2)
    factors = [F[:, [0, 1, 0][:n]] * [1, 1e-9, 1][:n] for F in factors_of((11, 3, 4), 2, complex)]
    generator = sampler(factors=[factors[0], 0 * factors[1], factors[2]]).replace(1, factors[1])
    dense = both_products(factors_of((11, 3, 4), 2, complex))[SAMPLERS.index(sampler)][1]
    scores = np.sum(np.abs(np.linalg.qr(dense).Q) ** 2, axis=1)
    draws = [generator(132, 132, rng=seed) for seed in range(60)]
    flat = np.concatenate([np.ravel_multi_index(S.indices, (11, 3, 4)) for S in draws])
    assert_follows(flat[:, None], {(i,): score for i, score in enumerate(scores)})
    assert distance(draws[0].weights ** -2 / 132, scores[flat[:132]] / scores.sum()) < 1e-10


def test_least_squares_on_more_rows_than_integers_can_count():
    factors, x, read = factors_of([300] * 9, 3), np.array([1.0, -2, 3]), []
    A = KhatriRao(factors)
    assert A.shape[0] > 2**63

    def b(*indices):
        read.append(len(indices[0]))
        return A.rows_at(*indices) @ x + 0.01 * np.sin(sum(indices))

    solve = rn.SketchAndSolve(
        sketch=tensor.KhatriRaoLeverageSampling(factors=factors), sampling_factor=100
    )
    fit = solve(A, b, rng=0)
    assert (read, fit.residual_norm) == ([300], None)
    assert np.linalg.norm(fit.x - x) < fit.error_bound(0.999, rng=0) < 0.05
    assert (tensor.RecursiveSketch(dims=A.dims)(50, A.shape[0], rng=0) @ A).shape == (50, 3)
    with pytest.raises(MemoryError):
        A @ x
    with pytest.raises(ValueError, match="tol cannot"):
        solve(A, b, tol=0.1)
    with pytest.raises(TypeError, match="samples rows"):
        rn.SketchAndSolve(sketch=tensor.TensorSketch(dims=A.dims))(A, b)


def test_a_sample_that_lost_rank_warns_and_a_deficient_matrix_does_not():
    solve, A = (
        rn.SketchAndSolve(sketch=rn.Sampling()),
        np.column_stack([np.ones(9000), np.eye(9000, 1)]),
    )
    with pytest.warns(rn.ConvergenceWarning, match="lost rank"):
        assert not solve(A, lambda I: A[I, 0], rng=0).converged
    assert distance(solve(A[:, [0, 0]], lambda I: A[I, 0], rng=0).x, np.full(2, 0.5)) < 1e-14


def test_the_examples_fit_as_well_as_tensorly():
    decomposition = pytest.importorskip("tensorly.decomposition")
    cp, tucker = (
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}_als.py"))
        for name in ("cp", "tucker")
    )
    T = cp["noisy_tensor"]((30, 25, 20), 3, np.random.default_rng(0))
    theirs = cp["error"](T, decomposition.parafac(T, 3).factors)
    for seed in range(4):
        assert cp["error"](T, cp["cp_als"](T, 3, 12, rng=seed)) < 1.03 * theirs
    T = tucker["noisy_tensor"]((30, 25, 20), (3, 2, 2), np.random.default_rng(0))
    theirs = tucker["error"](T, *decomposition.tucker(T, (3, 2, 2)))
    for seed in range(4):
        assert tucker["error"](T, *tucker["tucker_als"](T, (3, 2, 2), rng=seed)) < 1.05 * theirs


@pytest.mark.parametrize("name", ["ProductLeverageSampling", "KhatriRaoLeverageSampling"])
def test_weights_beyond_single_precision(name):
    factors = [np.full((10_000, 1), 0.01, "f4")] * 20
    A = rn.tensor.KhatriRao(factors)
    SA = getattr(rn.tensor, name)(factors=factors)(20, A.shape[0], rng=0, dtype="f4") @ A
    assert SA.dtype == "f4"
    assert np.linalg.norm(SA) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("d", [4, 6, 15])  # wide, square and tall factors
@pytest.mark.parametrize("sketch", [rn.SASO(nnz=2), rn.Gaussian()])
def test_khatri_rao_factors_from_any_sketch_are_isotropic(sketch, d):
    generator = tensor.KhatriRaoSketch(dims=(6, 5), sketch=sketch)
    draws = [generator(d, 30, rng=seed).toarray() for seed in range(150)]
    grams = np.array([S.T @ S for S in draws])
    errors = np.abs(grams.mean(axis=0) - np.eye(30))
    assert (errors <= 5.5 * grams.std(axis=0) / 150**0.5).all()
    assert np.linalg.matrix_rank(draws[0][0].reshape(6, 5)) <= 1


def test_sparse_khatri_rao_factors_stay_sparse_and_sketch_a_product():
    A = tensor.KhatriRao([gaussian((12, 3), complex, seed=k) for k in range(2)])
    S = tensor.KhatriRaoSketch(dims=A.dims, sketch=rn.SASO(nnz=2))(40, 144, rng=0, dtype=complex)
    for one in (S, S.redraw(0, rng=1)):
        assert np.count_nonzero(one.toarray(), axis=1).tolist() == [4] * 40
        assert distance(one @ A, one.toarray() @ A.toarray()) < 1e-14
    with pytest.raises(ValueError, match="not both"):
        tensor.KhatriRaoSketch(dims=(2, 2), distribution="rademacher", sketch=rn.SASO())
