"""On inputs that defeat it, a rival for an SVD, a rank or a norm keeps to its stated budget."""

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla.operators import costs
from tests.functions.test_budgets_spectra import before_the_plain_method
from tests.matrices import with_spectrum
from tests.sparse.graphs import grid, grid_spectrum


def price(A, products, width):
    """Return the cost of so many products with A or Aᴴ, in fused passes of that width."""
    return products / (2 * width) * costs.fused_pass(costs.Size.of(rn.as_operator(A)), width)


@pytest.mark.parametrize("function", [rn.svd, rn.pca])
def test_a_search_among_crowded_values_gives_way_to_squaring(function):
    n = 1000
    A = grid(1, n).toarray()
    A[0, -1] = A[-1, 0] = -1  # A ring, whose columns have a mean of zero.
    A[0, 0] = A[-1, -1] = 2
    steps, fit, products = before_the_plain_method(function, A, 3)
    assert [type(step.algorithm) for step in steps] == [rn.KrylovSVD, rn.GramSVD, rn.DirectSVD]
    assert fit.repairs == (
        f"{function.__name__}: KrylovSVD would not have finished in time, so GramSVD took over",
    )
    s = fit.s if function is rn.svd else np.sqrt(fit.explained_variance * (n - 1))
    assert s == pytest.approx(2 + 2 * np.cos(2 * np.pi * np.array([0, 1, 1]) / n), rel=1e-12)
    assert 0 < price(A, products, 8) <= steps[0].budget


def test_squaring_a_steep_spectrum_reads_it_only_twice():
    s = 0.3 ** np.arange(130)
    A = with_spectrum(6000, 130, s).astype(np.float32)
    steps = rn.explain(rn.svd, A, 12).steps
    counted, passes = rn.counted(A), []
    with rn.monitor(lambda event: event.kind == "start" and passes.append(counted.passes)):
        fit = rn.svd(counted, 12, rng=0)
    assert (type(steps[0].algorithm), fit.algorithm) == (rn.GramSVD, steps[1].algorithm)
    assert fit.s == pytest.approx(np.linalg.svdvals(A.astype(float))[:12], rel=1e-3)
    assert passes[2] == 2
    assert passes[2] * costs.gram(*A.shape, A.dtype) <= steps[0].budget


def test_searches_for_a_high_rank():
    n = 1100
    A = np.diag(np.geomspace(1, 1e-30, n))
    steps, counted = rn.explain(rn.numerical_rank, A, tol=1e-12).steps, rn.counted(A)
    assert [type(step.algorithm) for step in steps] == [rn.KrylovSVD, rn.DirectSVD]
    assert rn.numerical_rank(counted, tol=1e-12, rng=0) == np.sum(A > 1e-12)
    assert 0 < price(A, counted.products, 8) <= steps[0].budget


def test_lanczos_for_a_norm_among_crowded_values():
    n = 900
    A = grid(1, n).toarray()
    steps, estimate, products = before_the_plain_method(rn.norm, A, 2)
    assert [type(step.algorithm) for step in steps] == [rn.SpectralNorm, rn.DirectNorm]
    assert estimate.algorithm == rn.DirectNorm()
    assert float(estimate) == pytest.approx(grid_spectrum(1, n)[-1], rel=1e-13)
    assert 0 < price(A, products, 4) <= steps[0].budget


def test_quadrature_for_a_graded_nuclear_norm():
    s = np.geomspace(1, 1e-8, 1300)
    A = sp.diags_array(s, format="csr")
    steps, estimate, products = before_the_plain_method(rn.norm, A, "nuc")
    assert [type(step.algorithm) for step in steps] == [rn.SchattenNorm, rn.DirectNorm]
    assert estimate.algorithm == rn.DirectNorm(p=1)
    assert float(estimate) == pytest.approx(s.sum(), rel=1e-12)
    assert 0 < price(A, products, 16) <= steps[0].budget
