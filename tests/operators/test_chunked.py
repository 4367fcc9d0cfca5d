import os
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.backend import products
from tests import storages
from tests.effort import every
from tests.matrices import backward_error, distance, gaussian, hermitian, with_spectrum
from tests.storages import PIPELINES, Logged, assert_same

TALL = with_spectrum(1500, 24, 0.8 ** np.arange(24))

FILES = {
    "memmap": storages.memmap,
    "memmap in Fortran order": lambda folder, A: storages.memmap(folder, np.asfortranarray(A)),
    "strided memmap": lambda folder, A: storages.memmap(folder, np.repeat(A, 2, 0))[::2],
    "contiguous HDF5": storages.hdf5,
    "HDF5 by columns": lambda folder, A: storages.hdf5(folder, A, (len(A), 2)),
    "compressed HDF5": lambda folder, A: storages.hdf5(folder, A, (7, 5), compression="gzip"),
    "Zarr": lambda folder, A: storages.zarr_array(folder, A, (40, 9)),
}


@given(
    st.tuples(st.integers(1, 12), st.integers(1, 12)),
    st.tuples(st.integers(1, 14), st.integers(1, 14)),
    st.integers(1, 2000),
    st.sampled_from(["f8", "c8", ">f4", "i2"]),
)
def test_verbs_follow_the_chunks_within_the_budget(shape, chunks, memory, dtype):
    source = Logged((9 * gaussian(shape, "c16" if dtype == "c8" else "f8")).astype(dtype), chunks)
    A = rn.chunked(source, memory=memory)
    for ours, D in ((A, source.A.astype(A.dtype)), (A.H, source.A.astype(A.dtype).conj().T)):
        (m, n), close = D.shape, 1e-5 if A.dtype != "f8" else 1e-13
        X, B, S = gaussian((n, 2)), gaussian((m, 2)), rn.SASO()(1 + m // 3, m, rng=0)
        I, J = [m - 1, 0, m // 2, 0], [n // 2, 0]
        for answer, truth in [
            (ours @ X, D @ X),
            (B.T @ ours, B.T @ D),
            (ours.residual(X, B)[1], D.conj().T @ (B - D @ X)),
            (S @ ours, S.toarray() @ D),
            (ours.rows(I), D[I]),
            (ours.columns(J), D[:, J]),
            (ours.submatrix(I, J), D[I][:, J]),
            (ours.diagonal(), D.diagonal()),
            (ours.frobenius_norm(), np.linalg.norm(D)),
        ]:
            np.testing.assert_allclose(answer, truth, atol=close * m * n * np.abs(D).max())
    for region in source.reads:
        for part, step, length in zip(region, chunks, shape, strict=True):
            assert part.start % step == 0
            assert part.stop % step == 0 or part.stop == length
        assert source.A[region].size <= max(memory / 2 / A.dtype.itemsize, chunks[0] * chunks[1])


@pytest.mark.parametrize("name", PIPELINES)
def test_one_seed_gives_the_answer_that_memory_does(name):
    expected = PIPELINES[name](TALL)
    for store in (storages.in_bands, storages.in_tiles):
        assert_same(PIPELINES[name](store(TALL)), expected)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("dtype", every(2, ["f8", "u1", "c8", ">f4", "?", "f2"]))
def test_files_go_straight_into_the_functions(kind, dtype, tmp_path):
    D = np.abs(gaussian((90, 12)) * 3).round().astype(dtype)
    file, exact, b = FILES[kind](tmp_path, D), D.astype(complex), gaussian(90, "f4", seed=1)
    for A in (file, rn.chunked(file, memory=3000)):
        fit, svd = rn.lstsq(A, b, rng=0), rn.svd(A, 3, rtol=1e-5, rng=0)
        assert distance(fit.x, np.linalg.lstsq(exact, b)[0]) < 1e-5
        assert distance(svd.s, np.linalg.svdvals(exact)[:3]) < 1e-5
        assert svd.U.dtype == rn.as_operator(D).dtype
        assert min(fit.passes, svd.passes) >= 1


@pytest.mark.parametrize("chunks", [(100, 200), (100, 20), (20_000, 4)])
def test_the_functions_take_few_passes_and_report_them(chunks):
    D, b = with_spectrum(20_000, 200, 1 / np.arange(1, 201)), gaussian(20_000)
    by_columns = chunks[0] == len(D)
    for run, most in [
        (lambda A: rn.lstsq(A, b, rng=0), 6),
        (lambda A: rn.svd(A, 10, rng=0), 8),
        (lambda A: rn.pca(A, 10, rng=0), 10),
        (lambda A: rn.column_id(A, 10, rng=0), 6),
    ]:
        source = Logged(D, chunks)
        result = run(rn.chunked(source, memory=D.nbytes / 4))
        assert result.passes <= (5 if by_columns else 1) * most
        assert (
            result.passes >= source.passes - 1e-6
            if by_columns
            else abs(result.passes - source.passes) < 1e-5
        )


def test_each_call_reports_its_own_passes():
    A = storages.in_bands(TALL)
    assert [rn.SinglePassSVD()(A, 3).passes for _ in range(2)] == [1, 1]
    assert rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=2)))(A, 3).passes == 5  # and one for the norm
    assert rn.ridge_path(A, TALL[:, 0], [1, 2]).passes > 1
    assert rn.DirectLstsq().prepare(A)(TALL[:, 0]).passes == 1
    assert rn.SaddlePCG().prepare(A)(TALL[:, 0], TALL[0]).passes > 1
    assert rn.DirectPSD().prepare(storages.in_bands(np.eye(9)), mu=1)(np.ones(9)).passes == 1
    assert "passes=1" in repr(rn.SinglePassSVD()(A, 3))
    assert rn.svd(TALL, 3).passes is None


def test_wide_ill_conditioned_and_hermitian_files(tmp_path):
    D, b = with_spectrum(6000, 60, np.geomspace(1, 1e-10, 60)), gaussian(6000)
    fit = rn.lstsq(rn.chunked(storages.hdf5(tmp_path, D), memory=3e5), b, rng=0)
    assert backward_error(D, b, fit.x) < 1e-15
    wide = rn.chunked(storages.hdf5(tmp_path, TALL.T.copy(), (1, 1500)), memory=5e4)
    assert distance(rn.lstsq(wide, b[:24], rng=0).x, np.linalg.lstsq(TALL.T, b[:24])[0]) < 1e-12
    w = (-0.7) ** np.arange(200)
    H = rn.chunked(storages.zarr_array(tmp_path, hermitian(200, w), (64, 64)), memory=1e5)
    assert distance(rn.eigh(H, 5, rng=0).w, w[:5]) < 1e-6


def test_a_large_mean_loses_nothing():
    D = TALL + 1e6
    fit = rn.pca(storages.in_tiles(D), 3, rng=0)
    assert distance(fit.explained_variance, rn.pca(D, 3).explained_variance) < 1e-9


def test_memory_stays_within_the_budget():
    D = gaussian((40_000, 100))
    A, b = rn.chunked(Logged(D.astype("f4")), memory=1e6), D[:, 0].astype("f4")
    A._read_region = (lambda read: lambda region: read(region).copy())(A._read_region)
    tracemalloc.start()
    rn.lstsq(A, b, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6


def test_the_next_tile_is_read_during_the_arithmetic(monkeypatch):
    source, second_read, multiply = (
        Logged(TALL),
        threading.Event(),
        products.multiply,
    )

    class Signalling(Logged):
        def __getitem__(self, region):
            if region[0].start:
                second_read.set()
            return source[region]

    def waiting(*operands):
        assert second_read.wait(10)
        return multiply(*operands)

    monkeypatch.setattr(products, "multiply", waiting)
    assert distance(rn.chunked(Signalling(TALL), memory=1e5) @ np.ones(24), TALL.sum(1)) < 1e-14


def test_a_failed_read_names_its_place(tmp_path):
    stored = storages.zarr_array(tmp_path, TALL, (500, 12))
    (tmp_path / "0.zarr" / "c" / "1" / "1").write_bytes(b"not a chunk")
    with pytest.raises(OSError, match="rows 500:1000, columns 12:24 of A") as caught:
        rn.KrylovSVD()(rn.chunked(stored, memory=1e5), 3)
    assert caught.value.__cause__ is not None
    dataset = storages.hdf5(tmp_path, TALL)
    A = rn.as_operator(dataset)
    dataset.file.close()
    with pytest.raises(OSError, match="rows 0:1500, columns 0:24"):
        rn.KrylovSVD()(A, 3)
    assert not [thread for thread in threading.enumerate() if "reader" in thread.name]


@pytest.mark.skipif(os.name != "posix", reason="elsewhere a mapped file cannot be cut short")
def test_a_map_that_was_cut_short_raises_rather_than_crashes(tmp_path):
    mapped = storages.memmap(tmp_path, TALL)
    os.truncate(mapped.filename, 5000)
    with pytest.raises(OSError, match="cut short"):
        rn.svd(mapped[100:], 3)


def test_bad_sources_are_refused(tmp_path):
    with pytest.raises(TypeError, match="shape"):
        rn.chunked([[1.0]])
    with pytest.raises(ValueError, match=r"shape \(5,\)"):
        rn.svd(storages.hdf5(tmp_path, np.ones(5)), 1)
    with pytest.raises(TypeError, match="dtype"):
        rn.svd(storages.hdf5(tmp_path, np.full((2, 2), b"x")), 1)
    with pytest.raises(ValueError, match="memory"):
        rn.chunked(TALL, memory=0)
    with pytest.raises(ValueError, match=r"^A contains NaN"):
        rn.svd(storages.in_bands(np.where(TALL[900, 3] == TALL, np.nan, TALL)), 3)
