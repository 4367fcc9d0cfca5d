"""What is no matrix, or is a damaged one, is refused by its cause wherever it comes in."""

import io
import subprocess
import sys
from collections import deque
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.estimators import PCA, KernelRidge, Nystroem, Ridge, TruncatedSVD
from tests.matrices import gaussian

D = gaussian((6, 6))
DOORS = {
    "A": lambda X: rn.svd(X, 1),
    "b": lambda X: rn.lstsq(D, X),
    "the operand": lambda X: rn.as_operator(D) @ X,
    "the left operand": lambda X: rn.as_operator(D).__rmatmul__(X),
    "(the sketched matrix|the operand)": lambda X: rn.SASO()(3, 6, rng=0) @ X,
    "X": lambda X: Ridge().fit(X, D[0]),
    "(X)": lambda X: PCA(2).fit(D).transform(X),
    "y": lambda X: KernelRidge().fit(D, X),
}


def assert_refused(value, error, words):
    for name, door in DOORS.items():
        with pytest.raises(error, match=f"^{name} .*{words}"):
            door(value)


def changed(form, **changes):
    """Return a full 6×6 matrix in which some arrays were replaced after SciPy's checks."""
    matrix = sp.bsr_array(D, blocksize=(2, 3)) if form == "bsr" else sp.coo_array(D).asformat(form)
    for field, change in changes.items():
        setattr(matrix, field, change(getattr(matrix, field)))
    return matrix


def entry(i, value):
    def change(array):
        array[i] = value
        return array

    return change


DAMAGE = [
    *[
        (form, change, words)
        for form in ("csr", "csc", "bsr")
        for change, words in [
            ({"indices": entry(3, 2 if form == "bsr" else 6)}, "index [26] is out of range"),
            ({"indices": entry(-1, -1)}, "index -1 is out of range"),
            ({"indices": lambda x: x[:-1]}, "indices must hold"),
            ({"indices": lambda x: x + 0.0}, "integers"),
            ({"indptr": entry(1, 10**8)}, "never decrease"),
            ({"indptr": entry(0, -5)}, "start at 0"),
            ({"indptr": entry(-1, 37)}, "end by"),
            ({"indptr": lambda x: x[:-1]}, "indptr must hold"),
            ({"data": lambda x: x[None]}, "does not fit"),
        ]
    ],
    ("coo", {"row": entry(0, 6)}, "row index 6"),
    ("coo", {"col": entry(0, -(2**31))}, "column index -"),
    ("coo", {"data": lambda x: x[:5]}, "coords must hold"),
    ("dia", {"data": lambda x: x[:2]}, "offsets must hold"),
    ("dia", {"offsets": lambda x: x + np.int64(2**32)}, "out of range"),
    ("lil", {"rows": entry(0, [0, 1, 2, 3, 4, 6])}, "column index 6"),
    ("lil", {"data": entry(0, [1.0] * 99)}, "same length"),
]


@pytest.mark.parametrize(("form", "changes", "words"), DAMAGE)
def test_a_damaged_sparse_matrix(form, changes, words):
    assert_refused(changed(form, **changes), ValueError, f"malformed {form.upper()} .*{words}")


def test_a_damaged_sparse_matrix_in_disguise():
    bad = sp.csr_array(([1.0], [10**7], [0, 1, 1, 1, 1, 1, 1]), shape=(6, 6))
    for call in (
        lambda: rn.svd(2 * aslinearoperator(bad).H, 1),
        lambda: rn.svd(da.from_array(D).map_blocks(lambda _: bad, meta=bad[:0, :0]), 1),
        lambda: rn.lstsq(D, sp.csr_array(([1.0], [10**7], [0, 1]), shape=(6,))),
        lambda: rn.TSOG1(sketch=Returning(_tall_and_bad()))(D, 2),
    ):
        with pytest.raises(ValueError, match="malformed CS"):
            call()


def _tall_and_bad():
    return sp.csr_array(([1.0], [10**7], [0, 1, 1, 1, 1, 1, 1]), shape=(6, 2))


class Returning(rn.SketchOpGen):
    def __init__(self, S):
        self.S = S

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return self.S


@given(st.sampled_from(["i1", "i4", "i8", ">i4", "u4"]), st.integers(-3, 3), st.integers(1, 300))
def test_an_index_is_refused_only_if_it_is_out_of_range(dtype, step, n):
    matrix = sp.csr_array(([1.0], [0], [0, 1]), shape=(1, n))
    for near in (0, n):
        matrix.indices = np.array([near + step]).astype(dtype)
        if 0 <= int(matrix.indices[0]) < n:
            assert rn.as_operator(matrix).shape == (1, n)
        else:
            with pytest.raises(ValueError, match="out of range"):
                rn.as_operator(matrix)


def test_odd_but_sound_sparse_matrices_pass():
    outside = sp.dia_array((np.ones((2, 3)), [0, 40]), shape=(3, 3))
    for matrix in (outside, sp.lil_array((3, 2)), sp.bsr_array((4, 2)), sp.coo_array((1, 5))):
        np.testing.assert_array_equal(rn.as_operator(matrix).toarray(), matrix.toarray())


MASKED = np.ma.masked_equal(D, D[2, 3])


class Variable:
    """As netCDF's reads."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


@pytest.mark.parametrize(
    "value",
    [MASKED, list(MASKED), deque(MASKED), da.from_array(MASKED, 3, asarray=False)],
    ids=["array", "list", "deque", "Dask"],
)
def test_masked_entries(value):
    assert_refused(value, ValueError, "has masked entries")


def test_masked_entries_elsewhere():
    row = MASKED[2]
    for call in (
        lambda: rn.svd([list(row) for row in MASKED], 1),
        lambda: rn.svd(Variable(), 1),
        lambda: rn.lstsq(D, list(row)),
        lambda: Ridge().fit(D, D[0], sample_weight=abs(row)),
        lambda: Ridge().fit(D, D[0]).predict(MASKED),
        lambda: Ridge().fit(D, D[0]).score(D, row),
        lambda: KernelRidge().fit(D, D[0]).score(D, D[0], abs(row)),
        lambda: PCA().fit(D).inverse_transform(MASKED),
        lambda: TruncatedSVD(6).fit(D).inverse_transform(MASKED),
        lambda: TruncatedSVD().fit(MASKED),
        lambda: Nystroem(n_components=2).fit(D).transform(MASKED),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()
    whole = np.ma.masked_array(D, mask=False)
    np.testing.assert_array_equal(rn.as_operator(list(whole)).toarray(), D)
    np.testing.assert_array_equal(Ridge().fit(whole, whole[0]).coef_, Ridge().fit(D, D[0]).coef_)


@pytest.mark.parametrize("form", [list, np.array])
def test_none(form):
    assert_refused(form(MASKED.tolist()), ValueError, r"missing entries \(None\)")
    with pytest.raises(ValueError, match=r"^y has missing entries \(None\)"):
        Ridge().fit(D, form(MASKED[2].tolist()))


@pytest.mark.parametrize("path", ["a.npy", b"a.npy", Path("a.npy")])
def test_a_path(path):
    assert_refused(path, TypeError, r"path.*a\.npy")
    with pytest.raises(TypeError, match="path"):
        rn.chunked(path)


def test_what_holds_several_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", first=D)
    sp.save_npz(tmp_path / "b.npz", sp.csr_array(D))
    group = zarr.group()
    group["first"] = D
    with (
        h5py.File(tmp_path / "a.h5", "w") as file,
        np.load(tmp_path / "a.npz") as archive,
        np.load(tmp_path / "b.npz") as sparse,
    ):
        file["first/first"] = D
        for value, words in [
            (file, "HDF5.*'first'"),
            (file["first"], "HDF5.*'first'"),
            (group, "Zarr group.*'first'"),
            (archive, "npz.*'first'"),
            (sparse, "load_npz"),
            ({"first": D}, "dict.*'first'"),
            (xr.Dataset({"first": (("i", "j"), D)}), "Dataset.*'first'"),
            (io.BytesIO(), "open file"),
        ]:
            for call in (rn.chunked, rn.as_operator, PCA().fit, lambda b: rn.lstsq(D, b)):
                with pytest.raises(TypeError, match=words):
                    call(value)
    with pytest.raises(TypeError, match="HDF5"):
        rn.as_operator(file)


def test_no_container_s_library_is_imported():
    code = """
import sys, numpy as np, randnla as rn
rn.lstsq([[1.0], [2.0]], [1, 2]), rn.svd(rn.chunked(np.eye(9), memory=99), 1)
assert not {"pandas", "xarray", "pyarrow", "h5py", "zarr", "dask"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


class Table:
    """Like an AnnData, it has a length and items, and each item is a table again."""

    reads = 0

    def __len__(self):
        return 6

    def __getitem__(self, index):
        Table.reads += 1
        assert Table.reads < 1000, "it is being walked"
        return Table()


class Rows:
    def __init__(self, entries):
        self.entries = entries

    def __len__(self):
        return len(self.entries)

    def __getitem__(self, index):
        item = self.entries[index]
        return Rows(item) if item.ndim else float(item)


@pytest.mark.parametrize("value", [Table(), [Table()] * 6])
def test_a_container_whose_items_never_end_in_numbers_is_not_walked(value):
    Table.reads = 0
    assert_refused(value, TypeError, "not rows of numbers")
    with pytest.raises(TypeError, match="not rows of numbers"):
        rn.KernelMatrix(value)


def test_a_container_whose_items_are_rows_is_read():
    np.testing.assert_array_equal(rn.as_operator(Rows(D)).toarray(), D)


def test_dates_among_numbers():
    with pytest.raises(ValueError, match="not numbers, but of type datetime64"):
        rn.svd([[1.5, np.datetime64("2020-01-01")], [2.5, np.datetime64("2021-01-01")]], 1)
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table({"a": D[0], "when": np.arange(6).astype("datetime64[ms]")})
    for door in (DOORS["A"], DOORS["X"]):
        with pytest.raises(ValueError, match=r"^column 'when' .*not numbers"):
            door(table)
