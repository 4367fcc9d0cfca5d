from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds

import randnla as rn
from tests.matrices import distance, gaussian, with_spectrum
from tests.storages import Logged

S = 0.8 ** np.arange(60)
A, b = with_spectrum(500, 60, S), gaussian(500)


class Plain(rn.RangeFinder):
    def __init__(self, width=3):
        self.width, self.orth, self._private = width, rn.HouseholderOrth(), "<hidden>"

    def __call__(self, A, k, *, rng=None):
        return self.orth(A @ np.random.default_rng(rng).standard_normal((A.shape[1], k)))


@dataclass(frozen=True)
class ByHand(rn.SVDecomposer):
    rf: rn.RangeFinder
    label: str = "<b>"

    def __call__(self, A, k=None, *, tol=None, rng=None):
        W, s, Vh = np.linalg.svd((Q := self.rf(A, k, rng=rng)).T @ A, full_matrices=False)
        return Q @ W, s, Vh


def test_replace_at_any_depth():
    original = rn.QBSVD()
    changed = rn.replace(original, {"qb.rf.tsog.p": 4, "s": 1, "qb.block_size": 8})
    assert changed == rn.QBSVD(s=1, qb=rn.QB2(block_size=8, rf=rn.RF1(tsog=rn.TSOG1(p=4))))
    assert original == rn.QBSVD() == rn.replace(original, {})
    swapped = rn.replace(original, {"qb.rf.depth": 5, "qb.rf": rn.KrylovRF()})
    assert swapped.qb.rf == rn.KrylovRF(depth=5)
    assert rn.replace(rn.KongValiant(), {"p": 40, "probes": 64}).p == 40  # valid only together
    mine = ByHand(Plain())
    twin = rn.replace(mine, {"rf.width": 9, "rf.orth": rn.CholeskyOrth()})
    assert (twin.rf.width, twin.rf.orth, mine.rf.width) == (9, rn.CholeskyOrth(), 3)


def test_replace_names_the_right_paths_and_checks_values():
    with pytest.raises(ValueError, match=r"no 'p'; did you mean 'qb.rf.tsog.p'.*qb.rf.orth, qb.bl"):
        rn.replace(rn.QBSVD(), {"p": 4})
    with pytest.raises(ValueError, match=r"no 'qb.fr.tsog'.*in QB2 are: qb.rf, qb.rf.tsog,"):
        rn.replace(rn.QBSVD(), {"qb.fr.tsog": 4})
    with pytest.raises(ValueError, match=r"no 's.x'"):
        rn.replace(rn.QBSVD(), {"s.x": 4})
    with pytest.raises(TypeError, match="rf must be an instance of RangeFinder"):
        rn.replace(rn.QBSVD(), {"qb.rf": rn.TSOG1()})


def test_a_pipeline_prints_as_a_tree():
    assert str(rn.QB1()).splitlines() == [
        "QB1",
        "└─ rf: RF1",
        "   ├─ tsog: TSOG1(p=2, q=1)",
        "   │  ├─ sketch: Gaussian",
        "   │  └─ stabilizer: CholeskyOrth",
        "   └─ orth: CholeskyOrth",
    ]
    mine = ByHand(Plain())
    assert str(mine) == "ByHand(label='<b>')\n└─ rf: Plain(width=3)\n   └─ orth: HouseholderOrth"
    assert "&lt;b&gt;" in mine._repr_html_()
    assert mine._repr_html_().count("<details open>") == mine._repr_html_().count("</details>") == 2


@pytest.mark.parametrize(
    "store",
    [
        np.asarray,
        sp.csr_array,
        lambda A: rn.chunked(A, memory=9e4),
        lambda A: da.from_array(A, 200),
    ],
)
def test_counted_counts_and_changes_nothing(store):
    view = rn.counted(store(A))
    result = rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=3)))(view, 7, rng=0)
    assert (view.products, view.passes, result.passes) == (5 * 7, 6, 6)  # and one for the norm
    view.reset()
    view.H.gram_product(np.ones((500, 2)))
    rn.power_sketch(view, np.ones((60, 3)))
    assert (view.products, view.passes) in [(10, 2), (10, 3)]  # Aᴴ of a file may take two.
    for run in (lambda X: rn.lstsq(X, b, rng=0), lambda X: rn.pca(X, 3, rng=0)):
        ours, plain = run(view), run(store(A))
        assert ours.algorithm == plain.algorithm
        name = "x" if hasattr(ours, "x") else "components"
        assert distance(getattr(ours, name), getattr(plain, name)) < 1e-9


def test_counted_agrees_with_the_operator_and_the_file_themselves():
    calls = []
    operator = LinearOperator(
        A.shape,
        lambda x: calls.append(1) or A @ x,
        lambda y: calls.append(1) or A.T @ y,
        dtype=float,
    )
    rn.cur(view := rn.counted(operator), 5, rng=0)
    assert view.products == len(calls) > 0
    rn.cur(view := rn.counted(rn.chunked(source := Logged(A, (50, 20)), memory=5e4)), 5, rng=0)
    assert view.passes == pytest.approx(source.passes)


def test_compare_measures_every_algorithm_alike():
    algorithms = {"svd": rn.svd, "mine": ByHand(Plain()), "rf": rn.RF1(), "id": rn.OSID1()}
    table = rn.compare(algorithms, A, 8, seeds=[3, 4])
    frame = pd.DataFrame(table).set_index(["algorithm", "seed"])
    assert [*frame] == ["error", "seconds", "products", "passes", "converged"]
    assert frame.error["svd", 3] == pytest.approx(np.linalg.norm(S[8:]) / np.linalg.norm(S))
    U, s, Vh = ByHand(Plain())(rn.as_operator(A), 8, rng=4)
    assert frame.error["mine", 4] == pytest.approx(distance(U * s @ Vh, A))
    assert frame.error["id", 4] == pytest.approx(distance(rn.OSID1()(A, 8, rng=4).toarray(), A))
    assert (frame.products["mine", 4], frame.passes["rf", 3]) == (16, 3)
    assert (frame.seconds > 0).all()
    assert [line.split()[0] for line in repr(table).splitlines()] == ["median", *algorithms]


def test_compare_on_other_problems():
    solvers = {"SPIR": rn.SPIR(), "rough": rn.SketchAndSolve(sampling_factor=3)}
    exact, rough = rn.compare(solvers, A, b, seeds=1, tol=1e-12)
    assert exact["error"] <= 1e-12 < rough["error"]
    assert (exact["converged"], rough["converged"]) == (True, False)
    G = aslinearoperator(A.T @ A)
    (row,) = rn.compare({"X": rn.XTrace()}, G, seeds=1, matvecs=20, error=lambda e: e.value)
    assert (row["error"], row["products"]) == (rn.XTrace()(G, matvecs=20, rng=0).value, 20)
    (row,) = rn.compare({"CG": rn.LSQR()}, A, b, seeds=1, tol=0, maxiter=3)
    assert not row["converged"]
    with pytest.raises(TypeError, match="names"):
        rn.compare([rn.svd], A, 3)


def test_compare_measures_any_factorisation_itself():
    s = 0.5 ** np.arange(12)
    A = rn.testing.with_spectrum(60, 12, s, rng=0)
    low_rank = {"ours": rn.OneSidedSVD(), "scipy": lambda A, k: svds(A, k)}
    for row in rn.compare(low_rank, A, 3, seeds=1):
        assert row["error"] == pytest.approx(np.linalg.norm(s[3:]) / np.linalg.norm(s), rel=0.1)
    full = {"qr": rn.qr, "pivoted": rn.CQRRPT(), "utv": rn.utv}
    assert all(0 < row["error"] < 1e-14 for row in rn.compare(full, A, seeds=1))
    (row,) = rn.compare({"psd": rn.solve_psd}, A.T @ A, h=np.ones(12), mu=1.0, seeds=1)
    assert row["error"] < 1e-14
