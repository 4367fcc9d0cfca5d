"""The errors that experiments report, against LAPACK; and tables of several things at once."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.experiments import truths
from tests.matrices import gaussian, with_spectrum

VALUES = np.arange(1, 81) ** -0.5
A = with_spectrum(120, 80, VALUES)
POWER = {"none": rn.TSOG1(p=0), "two": rn.TSOG1(p=2)}


def error_of(algorithm, matrix, *arguments, **options):
    [row] = rn.compare({"it": algorithm}, matrix, *arguments, seeds=1, **options)
    return row["error"]


@pytest.mark.parametrize("storage", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_spectral_error_found_by_iterating_has_eleven_digits(storage, dtype, monkeypatch):
    monkeypatch.setattr(truths, "_DENSE_ENTRIES", 100)
    monkeypatch.setattr(truths, "_MOST_FLOPS", 0)
    D = with_spectrum(120, 80, VALUES, dtype)
    table = rn.sweep(rn.KrylovRF(), {"depth": [0, 3]}, storage(D), 6, seeds=1, error="spectral")
    for row in table:
        Q = rn.KrylovRF(depth=row["depth"])(D, 6, rng=0)
        assert row["error"] == pytest.approx(np.linalg.norm(D - Q @ Q.conj().T @ D, 2), rel=1e-11)
        assert row["best"] == pytest.approx(VALUES[6], rel=1e-11)


def test_a_spectral_error_is_not_below_the_least_possible_on_a_large_matrix():
    values = np.arange(1, 401) ** -0.5
    D = with_spectrum(2700, 400, values)
    [row] = rn.sweep(rn.QB1(rf=rn.KrylovRF(depth=8)), {"k": [10]}, D, seeds=1, error="spectral")
    assert abs(row["error"] / row["best"] - 1) < 1e-11


def test_errors_of_single_precision_factors_and_of_exact_ones(monkeypatch):
    monkeypatch.setattr(truths, "_DENSE_ENTRIES", 100)
    single = A.astype("f4")
    U, s, Vh = (X.astype(float) for X in rn.DirectSVD()(single, 5))
    truth = np.linalg.norm(single - U * s @ Vh, 2) / np.linalg.norm(single.astype(float), 2)
    assert error_of(rn.DirectSVD(), single, 5, error="spectral") == pytest.approx(truth, rel=1e-9)
    assert error_of(rn.DirectSVD(), A, 80, error="spectral") < 1e-13


def test_the_frobenius_error_of_a_sparse_matrix_is_exact():
    S = sp.random_array((200, 90), density=0.1, rng=0)
    truth = np.linalg.norm(S - rn.cur(S, 9, rng=0).toarray()) / np.linalg.norm(S.data)
    assert error_of(rn.cur, S, 9) == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize("D", [A[:, :12], A[:12], np.hstack([A[:, :6], A[:, :6]])], ids=np.shape)
def test_leverage_scores_are_measured(D):
    def off_by_a_tenth(A, mu):
        return 1.1 * np.diag(D @ np.linalg.pinv(D.T @ D + mu * np.eye(D.shape[1])) @ D.T)

    for mu in (0.0, 0.01):
        entrants = {"exact": rn.ExactLeverage(), "off": off_by_a_tenth, "line": rn.leverage_scores}
        errors = [row["error"] for row in rn.compare(entrants, D, mu=mu, seeds=1)]
        assert errors == pytest.approx([0, 0.1, 0], abs=1e-9)
    assert error_of(rn.SVDLeverage(svd=rn.DirectSVD()), D, 3) < 1e-12
    assert error_of(rn.ExactRidgeLeverage(), D @ D.T, mu=0.01) < 1e-12
    assert 1e-6 < error_of(rn.PowerLeverage(), A, 3) < 1


def test_dynamic_modes_are_measured():
    Q = np.linalg.qr(rn.DMD()(A, 6, rng=0).modes).Q
    truth = np.linalg.norm(A - Q @ Q.conj().T @ A) / np.linalg.norm(A)
    assert error_of(rn.DMD(), A, 6) == pytest.approx(truth, rel=1e-10)


def test_a_ridge_path_is_as_good_as_its_worst_solution():
    def spoilt(A, b, mus):
        return rn.ridge_path(A, b, mus, rng=0).x * [[1], [1.001]]

    b = gaussian(120)
    ours, bad = rn.compare({"ours": rn.ridge_path, "spoilt": spoilt}, A, b, [1, 0.01], seeds=1)
    alone = error_of(lambda A, b, mu: 1.001 * rn.lstsq(A, b, mu=mu).x, A, b, mu=0.01)
    assert (ours["error"] < 1e-15, ours["converged"]) == (True, True)
    assert (bad["error"], bad["converged"]) == (pytest.approx(alone), False)


def test_a_ridge_is_part_of_the_truth():
    G = A.T @ A
    assert error_of(rn.logdet, G, mu=0.5) < 1e-13
    assert error_of(rn.trace, G, np.reciprocal, mu=0.5) < 1e-13
    assert error_of(rn.trace, G, mu=0.5) < 1e-13


def test_named_algorithms_matrices_components_and_measures():
    matrices = {"slow": A, "fast": with_spectrum(120, 80, VALUES**4)}
    algorithms = {"one block": rn.QB1(), "blocks": rn.QB2(block_size=2)}
    measures = {"two": "spectral", "own": lambda qb, A: np.linalg.norm(A - qb.toarray(), 2)}
    grid = {"A": matrices, "rf.tsog": POWER, "k": [4, 6]}
    table = rn.sweep(algorithms, grid, seeds=2, error=measures)
    assert list(table[0])[:6] == ["algorithm", "seed", "error", "two", "own", "best_two"]
    assert len(table) == 32
    for row in table:
        D, k = matrices[row["A"]], row["k"]
        pipeline = rn.replace(algorithms[row["algorithm"]], {"rf.tsog": POWER[row["rf.tsog"]]})
        E = D - pipeline(D, k, rng=row["seed"]).toarray()
        assert row["error"] == pytest.approx(np.linalg.norm(E) / np.linalg.norm(D))
        assert row["two"] == pytest.approx(row["own"]) == np.linalg.norm(E, 2)
        assert row["best_two"] == pytest.approx(np.linalg.svdvals(D)[k])
    lines = repr(table).splitlines()
    assert len(lines) == 17
    assert lines[1].startswith("one block, A = slow, tsog = none, k = 4 ")

    frame = pd.DataFrame(table)
    frame["excess"] = frame["two"] / frame["best_two"] - 1
    for y, count in (("two", 10), ("excess", 8)):
        ax = rn.plot.sweep(frame, "k", y, ax=Figure().subplots())
        assert len(ax.lines) == count
        assert ax.lines[1].get_label() == "blocks, A = slow, tsog = none"
        rows = frame.query("algorithm == 'blocks' and A == 'slow' and `rf.tsog` == 'none'")
        assert ax.lines[1].get_ydata() == pytest.approx(rows.groupby("k")[y].median().to_numpy())
    assert len(rn.plot.error_against_cost(table, ax=Figure().subplots()).containers) == 16


def test_the_other_arguments_follow_a_grid_of_matrices():
    grid = {"A": {"slow": A}}
    tables = [rn.sweep(rn.QB1(), grid, *rest, seeds=1) for rest in [(5,), (None, 5)]]
    tables.append(rn.sweep(rn.QB1(), grid, k=5, seeds=1))
    assert [table[0]["error"] for table in tables] == 3 * [error_of(rn.QB1(), A, 5)]


def test_compare_takes_several_measures():
    [row] = rn.compare({"svd": rn.DirectSVD()}, A, 5, seeds=1, error={"a": "spectral", "b": len})
    assert (row["a"], row["b"]) == (pytest.approx(VALUES[5]), 3)
    assert row["error"] == pytest.approx(np.linalg.norm(VALUES[5:]) / np.linalg.norm(VALUES))


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"k": [3]}, {}, "needs a matrix"),
        ({"A": [A]}, {}, "map names to matrices"),
        ({"k": [3]}, {"A": A, "error": {"k": "fro"}}, "no other column"),
        ({"k": [3]}, {"A": A, "error": {"seconds": "fro"}}, "no other column"),
        ({"k": [3]}, {"A": A, "error": {"mine": "nuclear"}}, "nuclear"),
        ({"k": [3], "block_size": [2]}, {"A": A}, "no 'block_size'"),
    ],
)
def test_a_bad_sweep_is_refused(grid, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rn.sweep({"two": rn.QB2(), "one": rn.QB1()}, grid, **options)
