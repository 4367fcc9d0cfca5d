"""Ranks and null spaces that must not hang on what a long sum has lost to rounding."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import randnla as rn
from randnla.leastsquares.sparse.accurate_gram import accurate_gram
from randnla.preconditioning import costs
from tests.matrices import distance, gaussian
from tests.sparse.graphs import balanced, grid, indicators

EPS = np.finfo(float).eps


def weights(kind, labels):
    if kind == "equal":
        return np.full(len(labels), 0.1)
    if kind == "by level":
        return 1 / np.bincount(labels)[labels]
    return 10 ** np.random.default_rng(1).uniform(-3, 3, len(labels))


KINDS = ["equal", "by level", "graded"]


@pytest.mark.parametrize("phase", [1, np.exp(1j)])
@pytest.mark.parametrize("levels", [(3, 2), (300, 2)])
def test_a_gram_matrix_is_right_to_a_few_eps_whatever_its_sums(levels, phase):
    X = indicators(*(np.random.default_rng(k).integers(k, size=40_000) for k in levels))
    root = 0.1**0.5 * phase
    S = sp.csr_array(root * X)
    square = Fraction(root.real) ** 2 + Fraction(root.imag) ** 2
    exact = (X.T @ X).toarray() * float(square)
    G = accurate_gram(S, S.conj().T.tocsr()).toarray()
    assert (np.abs(G - exact) <= 8 * EPS * exact.diagonal()).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("levels", [(60, 5), (6, 2), (40, 3, 2)])
def test_rank_and_least_norm_of_a_weighted_table(levels, kind):
    m = 20_000
    labels = [np.random.default_rng(k).integers(k, size=m) for k in levels]
    A = sp.csr_array(sp.diags_array(weights(kind, labels[0]) ** 0.5) @ indicators(*labels))
    b = gaussian(m)
    x, _, rank, _ = np.linalg.lstsq(A.toarray(), b)
    fit = rn.SparseLstsq()(A, b, rng=0)
    assert not fit.repairs
    assert fit.rank == rank == sum(levels) - len(levels) + 1
    assert distance(fit.x, x) < 1e-10
    assert fit.forward_error < 1e-8


@pytest.mark.parametrize("weight", [0.1, 0.3, 0.7, 0.9])
def test_the_normal_equations_do_not_take_their_rounding_for_a_singular_value(weight):
    m = 200_000
    X = indicators(*(np.random.default_rng(k).integers(k, size=m) for k in (4, 2)))
    A, b = sp.csr_array(weight**0.5 * X, dtype="f4"), gaussian(m).astype("f4")
    fit = rn.NormalLstsq()(A, b, rng=0)
    assert fit.rank == 5
    assert distance(fit.x, np.linalg.lstsq(A.toarray().astype(float), b)[0]) < 1e-5


@pytest.mark.parametrize("tie", [1e-2, 1e-5, 1e-7])
def test_one_faint_row_gives_a_weighted_table_full_rank(tie):
    m = 5000
    labels = [np.random.default_rng(k).integers(k, size=m) for k in (20, 2)]
    A = sp.vstack([0.1**0.5 * indicators(*labels), tie * sp.eye_array(1, 22, k=21)], format="csr")
    x = gaussian(22)
    fit = rn.SparseLstsq()(A, A @ x, rng=0)
    assert fit.rank == 22
    assert distance(fit.x, x) <= fit.forward_error < 1e-3


def multigraph(n, pairs, m, kind, dtype):
    """Return BᵀWB as SciPy sums it, and the Laplacian that has the same edges."""
    rng = np.random.default_rng(0)
    i = np.concatenate([np.arange(1, n), rng.integers(1, n, size=pairs - n + 1)])
    j = (i * rng.random(pairs)).astype(int) if pairs >= n else 0 * i  # or else a star
    edges = np.concatenate([np.arange(pairs), rng.integers(pairs, size=m - pairs)])
    ends = np.column_stack([i[edges], j[edges]])
    B = sp.csr_array((np.tile([1, -1], m).astype(dtype), ends.ravel(), 2 * np.arange(m + 1)))
    G = sp.csr_array(B.T @ sp.diags_array(weights(kind, ends[:, 0]).astype(dtype)) @ B)
    L = G.toarray().astype(float)
    return G, L - np.diag(L.sum(axis=1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n", "pairs", "m", "dtype"),
    [
        (100, 300, 10**5, "f8"),
        (100, 99, 10**5, "f8"),
        (12, 200, 10**5, "f8"),
        (100, 300, 10**4, "f4"),
    ],
)
def test_a_laplacian_with_repeated_edges_gets_least_norm(n, pairs, m, dtype, kind):
    G, L = multigraph(n, pairs, m, kind, dtype)
    h = balanced(G).astype(dtype)
    x = np.linalg.pinv(L, 1e-12) @ h
    for matrix, M in ((G, None), (G.toarray(), None), (G, rn.ApproximateCholesky())):
        assert distance(rn.solve_psd(matrix, h, M=M, rng=0).x, x) < 1e3 * np.finfo(dtype).eps


def test_rounding_of_both_signs_is_no_tie_to_ground():
    G, L = multigraph(100, 300, 10**5, "graded", "f8")
    h = gaussian(100) + 1
    with pytest.warns(rn.ConvergenceWarning, match="sum to zero"):
        fit = rn.solve_psd(G, h, rng=0)
    assert distance(fit.x, np.linalg.pinv(L, 1e-12) @ h) < 1e-12


@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_star_in_single_precision_keeps_the_ground_at_its_hub(spread):
    n = costs.LARGE // 2
    w = np.random.default_rng(0).uniform(1 - spread, 1 + spread, n - 1).astype("f4").astype(float)
    hub = float(np.float32(w.sum() + 1))
    A = star(w, hub).astype("f4")
    noise = gaussian(n).astype("f4")
    for function, b in ((rn.solve, noise), (rn.solve_psd, noise), (rn.solve, A @ (1 + noise))):
        level = math.fsum(b.tolist()) / math.fsum([hub, *-w])
        assert distance(function(A, b, rng=0).x, level + np.append(0, b[1:] / w)) < 1e-6


def star(w, hub):
    spokes = sp.csr_array(-w[None])
    return sp.block_array([[[[hub]], spokes], [spokes.T, sp.diags_array(w)]], format="csr")


@pytest.mark.parametrize(("dtype", "tie"), [("f4", 1.0), ("f8", 1e-8)])
def test_a_ground_at_the_hub_is_kept_when_h_is_a_product(dtype, tie):
    """Such an h sums to nearly zero, and the solution of least norm is 70% away."""
    n = costs.LARGE // 2
    w = np.random.default_rng(0).uniform(0.5, 1.5, n - 1).astype("f4").astype(float)
    G = star(w, w.sum() + tie).astype(dtype)
    h = G @ (1 + gaussian(n)).astype(dtype)
    level = math.fsum(h.tolist()) / math.fsum([G[0, 0], *-w])
    x = level + np.append(0, h[1:] / w)
    assert distance(rn.solve_psd(G, h, rng=0).x, x) < 0.05
    assert distance(rn.PreconditionedPSD().prepare(G, mu=0, rng=0)(h).x, x) < 0.05


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize(
    ("dtype", "one_row", "shift", "damping"),
    [("f4", 1e-3, 0, 0), ("f4", 0, 1e-4, 0), ("f4", 0, 0, 1e-5), ("f8", 1e-12, 0, 0)],
)
def test_faint_ties_are_kept_when_h_is_a_product(dtype, one_row, shift, damping, is_dense):
    L = grid(20, 20, decades=1)
    ties = shift + L.diagonal() * (damping + one_row * (np.arange(400) == 0))
    G = sp.csr_array(L + sp.diags_array(ties), dtype=dtype)
    x = (1 + gaussian(400)).astype(dtype)
    assert distance(rn.solve_psd(G.toarray() if is_dense else G, G @ x, rng=0).x, x) < 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_repeated_edges_get_least_norm_when_h_is_a_product(kind):
    G, _ = multigraph(100, 300, 10**5, kind, "f8")
    x = 1 + gaussian(100)
    assert distance(rn.solve_psd(G, G @ x, rng=0).x, x - x.mean()) < 1e-9


@pytest.mark.parametrize("weight", [0.1, 0.7])
def test_a_hub_that_was_added_up_term_by_term_is_no_ground(weight):
    """In float32 its sum is off by 6e-4, upward for one weight and downward for the other."""
    w = np.full(costs.LARGE // 2, weight, "f4")
    G = star(w, np.cumsum(w)[-1])
    h = balanced(G).astype("f4")
    x = np.append(0, h[1:] / w.astype(float))
    assert distance(rn.solve_psd(G, h, rng=0).x, x - x.mean()) < 1e-5
    b = h + 1
    level = math.fsum(b.tolist()) / math.fsum([G[0, 0], *-w])
    assert distance(rn.solve(G, b, rng=0).x, level + np.append(0, b[1:] / w)) < 1e-2


@pytest.mark.parametrize("decades", [0, 1])
@pytest.mark.parametrize("is_everywhere", [False, True])
def test_a_faint_tie_to_ground_is_not_taken_for_rounding(is_everywhere, decades):
    """With an h that sums to zero, the solution of least norm would leave as small a residual."""
    L = grid(20, 20, decades=decades)
    ties = 1e-11 * L.diagonal() * (is_everywhere | (np.arange(400) == 50))
    G, h = sp.csr_array(L + sp.diags_array(ties)), balanced(L)
    assert distance(rn.solve_psd(G, h, rng=0).x, spsolve(G, h)) < (1e-4 if is_everywhere else 1e-2)
