"""What `solve_psd` and `solve` spend on a rival that is bound to lose, counted from outside."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.operators import costs
from randnla.preconditioning.costs import BRIEF_TRIAL_SHARE, LARGE
from randnla.quadratics.nystrom_costs import approximation_cost
from randnla.routes import sparse_psd
from randnla.systems.gmres import step_cost
from tests.matrices import distance, gaussian, hermitian
from tests.sparse.graphs import grid, random_graph


class Reads(rn.Operator):
    """A symmetric array that counts its products, and the columns read, until it is copied."""

    def __init__(self, array):
        super().__init__(array.dtype, array.shape)
        self.array, self.stored_entries = array, array.size
        self.counts, self.before_copy = {"columns": 0, "products": 0}, None

    def product(self, X):
        self.counts["products"] += 1
        return self.array @ X

    adjoint_product = product

    def read_columns(self, J):
        if len(J) == len(self.array):
            self.before_copy = self.before_copy or dict(self.counts)
        self.counts["columns"] += len(J)
        return self.array[J].T

    def read_submatrix(self, I, J):
        return self.array[np.ix_(I, J)]

    def read_diagonal(self):
        return self.array.diagonal().copy()


def steps_taken(function, *arguments, **options):
    """Return the result, and how many steps PCG took on the way."""
    events = []
    with rn.monitor(events.append):
        fit = function(*arguments, **options, rng=0)
    return fit, sum((event.name, event.kind) == ("PCG", "step") for event in events)


def test_low_rank_gives_way_on_a_flat_spectrum():
    n = 4500
    d, h = np.linspace(1, 2, n), gaussian(n)
    G = Reads(np.diag(d))
    rival, direct = rn.explain(rn.solve_psd, G, h, mu=1e-6).steps
    fit = rn.solve_psd(G, h, mu=1e-6, rng=0)
    assert fit.algorithm == direct.algorithm == rn.DirectPSD()
    assert distance(fit.x, h / (d + 1e-6)) < 1e-15
    assert G.before_copy["products"] == 0
    spent = approximation_cost(rn.RPCholesky(), costs.Size.of(G), G.before_copy["columns"])
    assert 0 < spent <= rival.budget <= direct.cost / 10


@pytest.mark.parametrize("sides", [1, 3])
def test_jacobi_gives_way_on_a_plate(sides):
    L = grid(130, 130)
    G, h = sp.csr_array(L @ L), gaussian((130**2, sides))
    trial, direct = rn.explain(rn.solve_psd, G, h, mu=1e-6).steps[:2]
    fit, steps = steps_taken(rn.solve_psd, G, h, mu=1e-6, tol=1e-6)
    assert fit.algorithm == direct.algorithm == rn.DirectPSD()
    assert distance(G @ fit.x + 1e-6 * fit.x, h) < 1e-6
    step = costs.cg_step(costs.Size.of(rn.as_operator(G)))  # Long columns go one by one.
    assert 0 < (steps - 1) * step <= max(trial.budget, BRIEF_TRIAL_SHARE * direct.cost)


def test_a_quick_iteration_does_not_wait_for_the_fill(monkeypatch):
    monkeypatch.setattr(sparse_psd, "quick_fill", None)
    L = random_graph(7000, 8)
    G, h = sp.csr_array(L @ L), gaussian(7000)
    assert G.nnz >= LARGE
    fit = rn.solve_psd(G, h, mu=20.0, tol=1e-10, rng=0)
    assert fit.iterations > 20  # which is beyond its budget
    assert distance(G @ fit.x + 20 * fit.x, h) < 1e-10


def test_an_operator_is_copied_once_the_iteration_has_cost_as_much():
    G, x = hermitian(200, np.geomspace(1, 1e-12, 200)), gaussian(200)
    A = aslinearoperator(G)
    iteration, direct = rn.explain(rn.solve_psd, A, G @ x).steps
    fit, steps = steps_taken(rn.solve_psd, A, G @ x)
    assert fit.algorithm == direct.algorithm
    assert distance(fit.x, x) < 1e-3
    step = costs.cg_step(costs.Size.of(rn.as_operator(A)))
    assert 100 * step < (steps - 1) * step <= iteration.budget


def test_gmres_gives_way_where_the_eigenvalues_circle_the_origin():
    n = 3500
    noise = sp.random_array((n, n), density=2 / n, rng=0)
    shift = sp.eye_array(n, format="csr")[np.roll(np.arange(n), 1)]
    A = rn.counted(sp.csr_array(shift + 1e-3 * noise + 0.01 * sp.eye_array(n)))
    x = gaussian(n)
    b = A @ x
    iteration, direct = rn.explain(rn.solve, A, b).steps[:2]
    before, products = A.products, []

    def note_the_products(event):
        if event.name == "DirectLU":
            products.append(A.products - before)

    with rn.monitor(note_the_products):
        fit = rn.solve(A, b, rng=0)
    assert fit.algorithm == direct.algorithm == rn.DirectLU()
    assert distance(fit.x, x) < 1e-13
    # It looks at its residual every 16 steps, and takes a product more for each cycle.
    budget = max(iteration.budget, BRIEF_TRIAL_SHARE * direct.cost)
    steps = budget / step_cost(costs.Size.of(A))
    assert 16 <= products[0] <= 1.01 * steps + 16 + 2
