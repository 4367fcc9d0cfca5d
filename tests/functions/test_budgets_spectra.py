"""On inputs that defeat it, a rival for eigenvalues, κ or a trace keeps to its stated budget."""

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla.operators import costs
from randnla.traces.sampler import sampling_cost
from tests.sparse.graphs import grid, grid_spectrum


def before_the_plain_method(function, A, *arguments, **options):
    """Return the plan, the result, and the products with A until the first algorithm ended."""
    A, products = rn.counted(A), []

    def note(event):
        if (event.kind, event.depth) == ("end", 1):
            products.append(A.products)

    plan = rn.explain(function, A, *arguments, **options)
    with rn.monitor(note):
        result = function(A, *arguments, **options, rng=0)
    return plan.steps, result, products[0]


@pytest.mark.parametrize(("n", "is_dense"), [(1300, True), (5000, False)])
def test_lanczos_on_crowded_values(n, is_dense):
    A = grid(1, n).toarray() if is_dense else grid(1, n)
    steps, fit, products = before_the_plain_method(rn.eigh, A, 3, which="largest")
    assert isinstance(steps[0].algorithm, rn.KrylovEVD)
    assert type(fit.algorithm) is type(steps[1].algorithm)
    assert fit.w == pytest.approx(grid_spectrum(1, n)[:-4:-1], abs=1e-9)
    block = costs.product(costs.Size.of(rn.as_operator(A)), 8)
    assert 0 < products / 8 * block <= steps[0].budget
    assert "KrylovEVD would not have finished in time" in fit.repairs[0]


def test_lanczos_for_a_condition_number():
    n = 600
    A = sp.linalg.aslinearoperator(sp.vstack([grid(1, n) + 1e-5 * sp.eye_array(n)] * 12).tocsr())
    steps, kappa, products = before_the_plain_method(rn.cond, A)
    assert [step.algorithm.method for step in steps] == ["lanczos", "qr"]
    spectrum = grid_spectrum(1, n) + 1e-5
    assert float(kappa) == pytest.approx(spectrum[-1] / spectrum[0], rel=0.01)
    assert products <= 2 * steps[0].algorithm.maxiter + 1
    assert products / 2 * costs.fused_pass(costs.Size.of(rn.as_operator(A))) <= steps[0].budget


def test_quadrature_to_a_tolerance():
    w = np.r_[1e-9, np.geomspace(1e-3, 1, 1100)]
    A = sp.diags_array(w, format="csr")
    steps, estimate, products = before_the_plain_method(rn.trace, A, np.reciprocal, tol=1e-6)
    assert estimate.algorithm == steps[-1].algorithm == rn.DirectSpectralSum()
    assert float(estimate) == pytest.approx(np.sum(1 / w), rel=1e-6)
    assert 0 < sampling_cost(costs.Size.of(rn.as_operator(A)), products) <= steps[0].budget
