from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla import estimators
from tests.matrices import distance, gaussian, peak

# For each kind of column: how to make it from small whole numbers, and if it keeps float32.
COLUMNS = {
    "float64": (lambda x: x / 3, False),
    "float32": (lambda x: x.astype("f4"), True),
    "int64": (lambda x: x, False),
    "uint8": (lambda x: x.astype("u1"), True),
    "bool": (lambda x: x > 1, False),
    "Int64": (lambda x: pd.array(x, "Int64"), False),
    "Float32": (lambda x: pd.array(x, "Float32"), False),
    "boolean": (lambda x: pd.array(x > 1, "boolean"), False),
    "Arrow float": (lambda x: pd.array(x, "float32[pyarrow]"), False),
    "Arrow bool": (lambda x: pd.array(x > 1, "bool[pyarrow]"), False),
    "categorical": (lambda x: pd.Categorical(10 * x, [30, 0, 20, 10]), False),
    "sparse": (lambda x: pd.arrays.SparseArray(x.astype("f4"), fill_value=0), True),
    "sparse bool": (lambda x: pd.arrays.SparseArray(x > 1, kind="block"), False),
    "filled": (lambda x: pd.arrays.SparseArray(x + 2.5, fill_value=2.5), False),
    "filled, with no gap": (lambda x: pd.arrays.SparseArray(x / 3), False),
    "seldom filled": (lambda x: pd.arrays.SparseArray(x / 3, fill_value=1e20), False),
    "object": (lambda x: pd.Series([Decimal(int(i)) for i in x]), False),
}
SPARSE = [kind for kind in COLUMNS if "sparse" in kind or "filled" in kind]


def frame_of(kinds, m, seed=0):
    """Return a frame, and its entries as Python reads them one by one."""
    X = np.random.default_rng(seed).choice(4, (len(kinds), m), p=[0.7, 0.1, 0.1, 0.1])
    columns = [COLUMNS[kind][0](x) for kind, x in zip(kinds, X, strict=True)]
    frame = pd.DataFrame({f"x{j}": column for j, column in enumerate(columns)})
    return frame, np.array([[float(entry) for entry in column] for column in columns]).T


@given(
    st.lists(st.sampled_from(list(COLUMNS)), max_size=5),
    st.lists(st.sampled_from(SPARSE), max_size=5),
    st.integers(1, 12),
)
def test_any_mixture_of_columns(some, sparse, m):
    frame, D = frame_of(kinds := [*some, "float32", *sparse], m)
    A, n = rn.as_operator(frame), len(kinds)
    assert A.dtype == ("f4" if all(COLUMNS[kind][1] for kind in kinds) else "f8")
    X, B, S = gaussian((n, 2), "c16"), gaussian((m, 2)), rn.SASO()(1 + m // 3, m, rng=0)
    for answer, truth in [
        (A.toarray(), D),
        (A @ X, D @ X),
        (A.H @ B, D.T @ B),
        (A.gram_product(X), D.T @ D @ X),
        (S @ A, S.toarray() @ D),
        (A.rows([m - 1, 0]), D[[m - 1, 0]]),
        (A.submatrix([0], [n - 1]), D[:1, -1:]),
        (A.diagonal(), D.diagonal()),
        (rn.centered(A).toarray(), D - D.mean(0)),
        (A.frobenius_norm(), np.linalg.norm(D)),
        (rn.as_operator(np.eye(m)) @ frame, D),
    ]:
        close = 1e-5 if A.dtype == "f4" else 1e-12
        np.testing.assert_allclose(answer, truth, atol=close * max(1, np.abs(truth).max()))


@pytest.mark.parametrize("kind", COLUMNS)
def test_any_column_is_a_right_hand_side_or_a_target(kind):
    (frame, D), A = frame_of([kind], 30), gaussian((30, 3))
    x, model = np.linalg.lstsq(A, D[:, 0])[0], estimators.LinearRegression(fit_intercept=False)
    for b in (frame, frame["x0"], frame["x0"].array):
        assert distance(rn.lstsq(A, b).x.ravel(), x) < 1e-12
        assert distance(model.fit(A, b).coef_.ravel(), x) < 1e-12


@pytest.mark.parametrize("kind", ["bool", "Int64", "boolean", "Arrow float", "categorical"])
def test_no_entry_is_boxed(kind):
    frame = pd.DataFrame(gaussian((3000, 20))).assign(odd=frame_of([kind], 3000)[0]["x0"])
    model = estimators.Ridge().fit(frame.to_numpy(float)[:50], np.ones(50))
    frame.columns = range(21)
    for call in (rn.as_operator, model.predict):
        # What it imports or compiles does not count.
        assert min(peak(lambda call=call: call(frame)) for _ in range(2)) < 1.3 * 8 * frame.size


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16", "i2"])
def test_a_frame_of_one_array_is_not_copied(dtype):
    frame = pd.DataFrame(np.ones((20_000, 20), dtype))
    assert peak(lambda: rn.as_operator(frame)) < frame.size / 4


@pytest.mark.parametrize("fill", [0, 1, -1e6])
def test_a_sparse_frame_is_never_dense(fill):
    m, n = 6000, 120
    D = sp.random_array((m, n), density=0.005, rng=0).toarray() * 0.9 ** np.arange(n) + fill
    frame = pd.DataFrame({j: pd.arrays.SparseArray(x, fill_value=fill) for j, x in enumerate(D.T)})
    frame[0] = D[:, 0] = gaussian(m) / 20
    assert peak(lambda: rn.as_operator(frame)) < D.nbytes / 8
    variances = np.linalg.eigvalsh(np.cov(D.T))[:-4:-1]
    assert distance(rn.pca(frame, 3, rng=0).explained_variance, variances) < 2e-3
    assert distance(estimators.PCA(3).fit(frame).explained_variance_, variances) < 2e-3
    if abs(fill) <= 1:
        b = gaussian(m, seed=1)
        x = np.linalg.solve(D.T @ D + np.eye(n), D.T @ b)
        assert distance(rn.lstsq(frame, b, mu=1, rng=0).x, x) < 1e-8
    if not fill:
        model = estimators.Ridge().fit(frame, b)
        assert peak(lambda: model.predict(frame)) < D.nbytes / 4
        assert distance(model.predict(frame), estimators.Ridge().fit(D, b).predict(D)) < 1e-9


@pytest.mark.parametrize(("sparse", "stays"), [(2, True), (1, False)])
def test_a_frame_of_mostly_dense_columns_is_dense(sparse, stays):
    frame, D = frame_of(["sparse"] * sparse + ["float64"] * 2, 40)
    rows = rn.as_operator(frame).rows(np.arange(40), keep_sparse=True)
    assert sp.issparse(rows) == stays
    np.testing.assert_array_equal(rows.toarray() if stays else rows, D)


def test_the_skeleton_of_a_sparse_frame_is_arrays():
    frame, D = frame_of(["sparse"] * 4, 40)
    cur, columns, rows = (call(frame, 2, rng=0) for call in (rn.cur, rn.column_id, rn.row_id))
    assert {type(X) for X in (cur.C, cur.R, columns.C, rows.R)} == {np.ndarray}
    np.testing.assert_array_equal(cur.C, D[:, cur.J])


@pytest.mark.parametrize("kind", ["bool", "uint8", "Float32", "boolean", "sparse"])
def test_estimators_keep_names_and_the_precision_of_scikit_learn(kind):
    frame, D = frame_of(["float32", "float32", kind], 40)
    model = estimators.PCA(2).fit(frame)
    assert model.components_.dtype == model.transform(frame).dtype
    assert model.components_.dtype == ("f4" if kind in ("bool", "uint8") else "f8")
    assert distance(model.mean_, D.mean(0)) < 1e-6
    assert list(model.feature_names_in_) == list(frame.columns)
    with pytest.raises(ValueError, match="feature names"):
        model.transform(frame[frame.columns[::-1]])
    with pytest.raises(ValueError, match="requires y"):
        estimators.Ridge().fit(frame, None)


@pytest.mark.parametrize(
    "column",
    [
        pd.array([1, None, 3], "Int64"),
        pd.array([True, None, False], "boolean"),
        pd.array([1.0, None, 3.0], "float64[pyarrow]"),
        pd.Categorical([1, None, 3]),
        pd.arrays.SparseArray([1.0, np.nan, 3.0]),
        pd.arrays.SparseArray([1.0, np.nan, 3.0], fill_value=0.0),
        pd.Series([1, None, 3], dtype=object),
        pd.Series([1, pd.NA, 3], dtype=object),
    ],
    ids=lambda column: str(column.dtype),
)
def test_missing_values_are_named(column):
    frame, A = pd.DataFrame({"age": column, "size": [1.0, 2, 4]}), gaussian((3, 2))
    for call, words in [
        (lambda: rn.svd(frame, 1), "column 'age' of A"),
        (lambda: rn.lstsq(A, frame["age"]), "b"),
        (lambda: estimators.PCA().fit(frame), "column 'age' of X"),
        (lambda: estimators.Ridge().fit(A, frame["age"]), "y"),
        (lambda: estimators.Ridge().fit(A, A[:, 0], frame["age"]), "sample_weight"),
    ]:
        with pytest.raises(ValueError, match=f"^{words} has missing entries"):
            call()


@pytest.mark.parametrize(
    "column", [["a", "b"], pd.Categorical(["a", "b"]), pd.to_datetime(["2020-01-01"] * 2)]
)
def test_a_column_that_is_not_numbers_is_named(column):
    with pytest.raises(ValueError, match="column 'town' of A has entries that are not numbers"):
        rn.svd(pd.DataFrame({"size": [1.0, 2], "town": column}), 1)


def test_arrow_tables():
    table = pa.table({"a": [1.0, 2], "b": [True, False]})
    np.testing.assert_array_equal(rn.as_operator(table).toarray(), [[1, 1], [2, 0]])
    with pytest.raises(ValueError, match="A has missing entries"):
        rn.as_operator(table.append_column("c", pa.array([1, None])))


def test_a_sparse_frame_whose_zeros_became_nan_is_told_the_cause():
    """That is how pandas 3.0 converts a SciPy matrix."""
    D = np.diag([3.0, 2, 1])
    frame = pd.DataFrame(np.where(D, D, np.nan)).astype(pd.SparseDtype(float, np.nan))
    with pytest.raises(ValueError, match=r"pandas 3\.0.*from_spmatrix.*fillna\(0\)"):
        rn.svd(frame, 1)
    np.testing.assert_allclose(rn.svd(frame.fillna(0), 3, rng=0).s, [3, 2, 1])
