"""CSR and CSC matrices in HDF5 and Zarr groups, and in Dask's sparse chunks."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import randnla as rn
from tests.matrices import distance, gaussian, peak
from tests.storages import PIPELINES, assert_same, sparse_group, write_group


def counts(m, n, density, dtype=np.float64):
    """Rows of very different lengths, some empty, and a column whose mean dwarfs its spread."""
    rng = np.random.default_rng(0)
    D = rng.poisson(density * rng.exponential(1, (m, 1)) * rng.lognormal(0, 0.5, n)).astype(dtype)
    D[::7] = 0
    D[:, 1] = 1000 + rng.integers(0, 3, m)
    return D


D = counts(1500, 40, 0.2)
FORMS = pytest.mark.parametrize("form", ["csr", "csc"])


@FORMS
@pytest.mark.parametrize("dtype", ["f4", "c16", "i2"])
@pytest.mark.parametrize("shape", [(90, 8), (8, 90)])
def test_every_hook(form, dtype, shape):
    A = rn.chunked(sparse_group(counts(*shape, 0.5, dtype), form), memory=4000)
    assert rn.testing.check(A) is None
    np.testing.assert_array_equal(A.toarray(), counts(*shape, 0.5))


@FORMS
@pytest.mark.parametrize("name", PIPELINES)
def test_one_seed_gives_the_answer_that_memory_does(form, name):
    A = counts(500, 24, 0.3)[:, 2:] * 0.7 ** np.arange(22)
    view = rn.chunked(sparse_group(A, form), memory=A.nbytes)
    assert_same(PIPELINES[name](view), PIPELINES[name](A))


def in_zarr(A, form):
    return write_group(zarr.group(), A, form)


def on_dask(A, form):
    return da.from_array(A, (400, -1)).map_blocks(getattr(sp, f"{form}_array")).persist()


@FORMS
@pytest.mark.parametrize("store", [sparse_group, in_zarr, on_dask])
@pytest.mark.parametrize("scale", [False, True])
def test_pca_centres_and_scales_implicitly(store, form, scale):
    fit, C = rn.pca(store(D, form), 6, scale=scale, rtol=1e-8, rng=0), D - D.mean(axis=0)
    C = C / C.std(axis=0, ddof=1) if scale else C
    assert distance(fit.explained_variance, np.linalg.svdvals(C)[:6] ** 2 / 1499) < 1e-7
    assert distance(np.asarray(fit.scores), C @ fit.components.T) < 1e-10


@pytest.mark.parametrize(("density", "route"), [(0.05, rn.GramSVD), (0.01, rn.KrylovSVD)])
def test_dense_bands_are_squared_only_if_they_are_cheap(density, route):
    S = sp.random_array((8000, 520), density=density, rng=0, dtype=np.float32).tocsr()
    view, fits = rn.chunked(sparse_group(S), memory=1.4e7), []
    rn.pca(view, 5, rng=0)  # What it imports or compiles does not count.
    assert peak(lambda: fits.append(rn.pca(view, 5, rng=0))) < 8000 * 520 * 8
    truth = np.linalg.eigvalsh(np.cov(S.toarray().T))[::-1][:5]
    assert isinstance(fits[0].algorithm.svd, route)
    assert fits[0].passes <= 3 or route is rn.KrylovSVD
    assert distance(fits[0].explained_variance, truth) < 2e-3


@FORMS
def test_the_other_functions(form):
    group, b = sparse_group(D, form), gaussian(1500)
    assert distance(rn.lstsq(group, b, rng=0).x, np.linalg.lstsq(D, b)[0]) < 1e-9
    assert distance(rn.leverage_scores(group, rtol=0), (np.linalg.qr(D).Q ** 2).sum(axis=1)) < 1e-9
    G = sp.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(1500, 1500))
    for memory in (1e4, 1e7):  # too little to hold it, and enough
        view = rn.chunked(sparse_group(G, form), memory=memory)
        assert distance(G @ rn.solve_psd(view, b, rng=0).x, b) < 1e-12


def test_memory_stays_within_the_budget(tmp_path):
    S = sp.random_array((60_000, 600), density=0.02, rng=0).tocsr()
    with h5py.File(tmp_path / "big.h5", "w") as file:
        view = rn.chunked(write_group(file, S), memory=1e6)
        view.gram_product(np.ones(600))
        assert peak(lambda: view.gram_product(np.ones(600))) < 1e6 < S.data.nbytes / 5


def test_entries_out_of_order_or_stored_twice_and_cell_rangers_layout():
    group = sparse_group(np.ones((2, 3)))
    group.attrs.clear()
    for part, values in {"data": [1, 2, 4], "indices": [1, 0, 1], "indptr": [0, 3, 3, 3]}.items():
        del group[part]
        group[part] = np.array(values, np.uint8)
    group["shape"] = [2, 3]
    assert rn.as_operator(group).toarray().tolist() == [[2, 0, 0], [5, 0, 0]]
    assert rn.as_operator(sparse_group(np.zeros((4, 3)))).frobenius_norm() == 0


def test_a_view_pickles_as_its_files_name(tmp_path):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        write_group(file.create_group("X"), D)
    with h5py.File(tmp_path / "A.h5") as file:
        stored = pickle.dumps(rn.as_operator(file["X"]))
    assert len(stored) < 20_000
    np.testing.assert_array_equal(pickle.loads(stored).toarray(), D)


S = sp.csr_array(D[:, :5])


@pytest.mark.parametrize(
    ("part", "value", "words"),
    [
        ("data", None, "it has no data"),
        ("indices", None, "it has no indices"),
        ("indptr", None, "it has no indptr"),
        ("data", S.data[:-1], "indices has"),
        ("data", S.data[:, None], "data must be a one-dimensional"),
        ("indices", S.indices * 1.0, "indices must hold integers"),
        ("indices", S.indices + 1, "indices has a value outside the 5 columns"),
        ("indices", S.indices - 1, "indices has a value outside the 5 columns"),
        ("indptr", S.indptr[:-1], "indptr has 1500 entries"),
        ("indptr", S.indptr[::-1], "indptr must start at 0"),
        ("indptr", 2 * S.indptr, "indptr must start at 0, never decrease, and end at"),
        ("indptr", 0 * S.indptr, "indptr must start at 0, never decrease, and end at"),
        ("shape", None, "it has no shape"),
        ("shape", [1500], "shape must be two positive integers"),
        ("encoding-type", "coo_matrix", "encoding-type must be"),
    ],
)
def test_a_malformed_group_is_told_which_part_is_at_fault(part, value, words):
    group = sparse_group(S)
    del (holder := group if part in group else group.attrs)[part]
    if value is not None:
        holder[part] = value
    with pytest.raises(ValueError, match=f"X is a malformed sparse group: {words}"):
        rn.pca(group, 2, rng=0)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_sketch_takes_a_group_on_either_side(form):
    group, (m, n) = write_group(zarr.group(), D, form), D.shape
    left, right = rn.SASO()(20, m, rng=0), rn.Gaussian()(n, 3, rng=0)
    assert distance(left @ group, left.toarray() @ D) < 1e-14
    assert distance(group @ right, D @ right.toarray()) < 1e-14


def test_what_else_is_refused():
    del (square := sparse_group(np.eye(3))).attrs["encoding-type"]
    with pytest.raises(ValueError, match="no encoding-type to tell CSR from CSC"):
        rn.svd(square, 1)
    with pytest.raises(ValueError, match="A contains NaN"):
        rn.svd(sparse_group(np.where(D == 2, np.nan, D)), 1)
    view = rn.as_operator(group := sparse_group(D))
    group.file.close()
    with pytest.raises(OSError, match="could not read data for rows 0:1500 of A"):
        rn.svd(view, 1)


@FORMS
def test_the_estimators_read_a_group_into_memory(form):
    A, y = D[:200].astype("f4"), gaussian(200)
    group, held = sparse_group(A, form), sp.csr_array(A).asformat(form)
    for model in (
        rn.estimators.PCA(3, random_state=0),
        rn.estimators.IncrementalPCA(3),
        rn.estimators.TruncatedSVD(3, random_state=0),
        rn.estimators.Nystroem(n_components=10, random_state=0),
        rn.estimators.Ridge(random_state=0),
        rn.estimators.KernelRidge(kernel="rbf", random_state=0),
    ):
        use = model.predict if hasattr(model, "predict") else model.transform
        model.fit(held, y)
        expected = use(held)
        model.fit(group, y)
        assert distance(use(group), expected) < 1e-5, model


def test_a_matrix_of_genes_by_cells_is_transposed_for_free():
    """Cell Ranger's has a cell in each column, in CSC form."""
    fit = rn.pca(rn.as_operator(sparse_group(D.T, "csc")).T, 3, rng=0)
    assert fit.passes == rn.pca(sparse_group(D, "csr"), 3, rng=0).passes
    assert distance(fit.explained_variance, np.linalg.eigvalsh(np.cov(D.T))[:-4:-1]) < 1e-9
