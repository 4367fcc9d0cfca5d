import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import randnla as rn
from randnla.backend import products
from randnla.backend.blas import thread_count
from randnla.core import memory
from randnla.operators.blocks.dask_block import DaskBlock
from randnla.operators.blocks.dask_graph import Layer
from tests.effort import every
from tests.matrices import backward_error, distance, gaussian, hermitian, with_spectrum
from tests.storages import PIPELINES, assert_same

TALL = with_spectrum(1500, 24, 0.8 ** np.arange(24))
CHUNKINGS = [(800, -1), ((3, 0, 1000, 497), (10, 14))]


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def nothing_tall_moves(monkeypatch):
    """Fail if a block is gathered, or anything as long as the matrix is fetched."""

    def lengths(value):
        if isinstance(value, list | tuple):
            return [length for part in value for length in lengths(part)]
        return list(getattr(value, "shape", ()))

    def fetch(layer, value, compute=Layer.compute):
        answer = compute(layer, value)
        assert max(lengths(answer), default=0) < 700  # Some band is always taller.
        return answer

    monkeypatch.setattr(Layer, "compute", fetch)
    monkeypatch.setattr(DaskBlock, "__array__", lambda *_, **__: pytest.fail("it was gathered"))


@pytest.mark.parametrize("name", PIPELINES)
def test_one_seed_gives_the_answer_that_memory_does(name, nothing_tall_moves):
    expected = PIPELINES[name](TALL)
    for chunks in every(2, CHUNKINGS, list(PIPELINES).index(name)):
        outputs = PIPELINES[name](da.from_array(TALL, chunks))
        assert [isinstance(X, da.Array) for X in outputs] == [len(X) == 1500 for X in expected]
        assert_same(outputs, expected)


@pytest.mark.parametrize("dtype", every(2, ["c16", "f4", "i8"]))
def test_the_functions(dtype, nothing_tall_moves, monkeypatch):
    D = (1e4 * with_spectrum(5000, 12, 0.7 ** np.arange(12), np.result_type(dtype, "f4"))).astype(
        dtype
    )
    A, b, exact = da.from_array(D, (2000, 7)), gaussian(5000, "f4"), D.astype(complex)
    U, s, _ = np.linalg.svd(exact, full_matrices=False)
    monkeypatch.setattr(memory, "machine_memory", lambda: 5000 * 12 * 8 + 1e5)
    svd, pca, ID = rn.svd(A, 4, rng=0), rn.pca(A, 4, rng=0), rn.column_id(A, tol=0.3, rng=0)
    scores = rn.leverage_scores(A, rng=0)
    assert all(isinstance(X, da.Array) for X in (svd.U, pca.scores, ID.C, scores))
    assert svd.U.dtype == svd.U.compute().dtype == rn.as_operator(D).dtype
    assert distance((svd.U * svd.s).compute(), exact @ svd.Vh.conj().T) < 1e-5
    assert distance(svd.s, s[:4]) < 1e-5
    assert distance(pca.scores.compute(), (exact - exact.mean(0)) @ pca.components.conj().T) < 1e-5
    assert distance(ID.C.compute() @ ID.X, exact) <= 0.3
    assert distance(scores.compute(), np.sum(np.abs(U) ** 2, 1)) < 1e-5
    for side in (b, da.from_array(b, 700)):
        assert distance(rn.lstsq(A, side, rng=0).x, np.linalg.lstsq(exact, b)[0]) < 1e-4


def test_wide_and_square_arrays_give_numpy_arrays():
    wide, w = da.from_array(TALL.T, (10, 600)), (-0.7) ** np.arange(90)
    svd = rn.svd(wide, 3, rtol=1e-6, rng=0)
    eigh = rn.eigh(da.from_array(hermitian(90, w), 40), 4, rtol=1e-6, rng=0)
    assert all(type(X) is np.ndarray for X in (*svd, *eigh))
    assert distance(svd.s, 0.8 ** np.arange(3)) < 1e-6
    assert distance(eigh.w, w[:4]) < 1e-6
    b = gaussian(24)
    assert distance(rn.lstsq(wide, b, rng=0).x, np.linalg.lstsq(TALL.T, b)[0]) < 1e-12


def test_a_rank_deficient_array_gets_k_orthonormal_vectors(nothing_tall_moves):
    for D in (np.outer(TALL[:, 0], np.ones(24)), 0 * TALL):
        U, s, Vh = rn.svd(da.from_array(D, (800, -1)), 3, rng=0)
        assert distance((U.T @ U).compute(), np.eye(3)) < 1e-13
        assert distance(U.compute() * s @ Vh, D) < 1e-13


def test_sparse_chunks_and_chunks_too_tall_to_join(monkeypatch):
    monkeypatch.setattr("randnla.operators.storage.dask_array._BAND_BYTES", 24 * 8 * 400)
    expected = PIPELINES["DirectLstsq"](TALL) + PIPELINES["PCA"](TALL)
    by_columns = da.from_array(TALL, (-1, 9))
    sparse = da.from_array(TALL, (600, -1)).map_blocks(sp.csr_array, meta=sp.csr_array((0, 0)))
    for A in (by_columns, sparse):
        assert_same(PIPELINES["DirectLstsq"](A) + PIPELINES["PCA"](A), expected)


def test_a_plain_numpy_component_gathers_its_block():
    class Plain(rn.RangeFinder):
        def __call__(self, A, k, *, rng=None):
            Y = A @ np.random.default_rng(rng).standard_normal((A.shape[1], k))
            Y /= np.sqrt((Y**2).sum(axis=0))
            Y[:, 0] = -Y[:, 0]
            return np.linalg.qr(np.hstack([Y[:, :2], Y[:, 2:] - Y.mean()])).Q

    algorithm = rn.QBSVD(qb=rn.QB1(rf=Plain()))
    ours = algorithm(da.from_array(TALL, 400), 5, rng=0)
    assert isinstance(ours.U, da.Array)
    assert_same(ours, algorithm(TALL, 5, rng=0))
    assert distance(ours.as_operator().H @ TALL, ours.toarray().T @ TALL) < 1e-13


def test_graphs_do_not_grow_and_each_pass_reads_each_chunk_once():
    sizes, reads = [], []

    def scheduler(graph, keys, **options):
        sizes.append(len(graph if isinstance(graph, dict) else graph.__dask_graph__()))
        return dask.get(graph, keys, **options)

    A = da.from_array(TALL, (500, -1)).map_blocks(lambda X: reads.append(1) or X, meta=TALL[:0])
    with dask.config.set(scheduler=scheduler):
        fit = rn.IterativeLstsq()(A, gaussian(1500), mu=1e-3, tol=1e-6, rng=0)
    assert fit.iterations > 12
    assert max(sizes[len(sizes) // 3 :]) <= max(sizes[: len(sizes) // 3]) + 12 <= 70
    assert len(reads) == 3 * fit.passes


def test_no_sketch_is_shipped(monkeypatch):
    import cloudpickle

    shipped, share = [], Layer.share
    monkeypatch.setattr(Layer, "share", lambda *both: shipped.append(both[1]) or share(*both))
    A = da.random.default_rng(0).standard_normal((60_000, 5), chunks=(30_000, -1))
    for sketch in (rn.SASO(), rn.Gaussian()):
        assert rn.SPIR(sketch=sketch)(A, A.sum(axis=1), rng=0).converged
    assert max(len(cloudpickle.dumps(value)) for value in shipped) < 10_000


def test_tasks_take_one_core_each(monkeypatch):
    seen, multiply = set(), products.multiply

    def spy(*operands):
        limits = {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}
        seen.update(limits | {thread_count()})
        return multiply(*operands)

    monkeypatch.setattr(products, "multiply", spy)
    with threadpool_limits(2), dask.config.set(scheduler="threads"):
        rn.as_operator(da.from_array(TALL, (400, -1))) @ np.ones(24)
        assert (seen, thread_count()) == ({1}, 2)


def test_an_array_that_must_be_fetched_gets_wider_blocks():
    lazy = da.from_array(TALL, 400) * 2
    plans = [rn.explain(rn.svd, A, 2).steps for A in (lazy, lazy.persist())]
    assert [steps[-1].algorithm.block_size for steps in plans] == [32, 16]


def test_bad_arrays_are_refused():
    A = da.from_array(TALL, 400)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        rn.svd(A[A[:, 0] > 0], 2)
    with pytest.raises(ValueError, match=r"^A contains NaN"):
        rn.svd(da.where(TALL[900, 3] == A, np.nan, A), 2)
    with pytest.raises(ValueError, match=r"^A has masked"):
        rn.svd(da.ma.masked_less(A, 0), 2)
    with pytest.raises(ValueError, match=r"^b contains NaN"):
        rn.lstsq(A, A[:, 0] + np.inf)
    with pytest.raises(ValueError, match=r"1500×24 matrix, not \(1499,\)"):
        rn.lstsq(A, A[1:, 0])


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_of_processes_survives_the_loss_of_a_worker():
    D, b = with_spectrum(3000, 20, np.geomspace(1, 1e-8, 20)), gaussian(3000)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        A, killed = da.from_array(D, (500, -1)).persist(), []

        def kill_a_worker(event):
            if event.kind == "step" and event.step == 2 and not killed:
                worker = max(held := client.has_what(), key=lambda address: len(held[address]))
                killed.append(client.run(os.getpid, workers=[worker])[worker])
                os.kill(killed[0], signal.SIGKILL if os.name == "posix" else signal.SIGTERM)

        with rn.monitor(kill_a_worker):
            fit = rn.SPIR(solver=rn.LSQR(), sampling_factor=30)(A, b, rng=0)
        assert killed
        assert fit.converged
        assert backward_error(D, b, fit.x) < 1e-15
        assert killed[0] not in client.run(os.getpid).values()
        assert_same(rn.svd(A, 3, rng=0), rn.svd(D, 3))


def _by_gram_schmidt(Y, _):
    for j in range(Y.shape[1]):
        q = Y[:, j]
        for i in range(j):
            q -= Y[:, i] * np.vdot(Y[:, i], q)
        q /= np.linalg.norm(q)
    return Y


def _through_aliases(Y, C):
    alias, transposed = Y, Y.T
    transposed += 1
    alias *= 2
    np.divide(Y, C[0], out=Y)
    return Y


def _with_a_reused_buffer(Y, C):
    Z = Y @ C + Y * C[0]
    C[:] = 0
    return Z


@pytest.mark.parametrize("work", [_by_gram_schmidt, _through_aliases, _with_a_reused_buffer])
def test_work_in_place_on_a_block_is_as_on_an_array(work):
    A, C = rn.testing.gaussian((40, 3), rng=0), rn.testing.gaussian((3, 3), rng=1)
    block = rn.as_operator(da.from_array(A, chunks=(15, 3))) @ C
    np.testing.assert_allclose(np.asarray(work(block, C.copy())), work(A @ C, C.copy()))
    with pytest.raises(ValueError, match="read-only"):
        next(iter(block.T))[0] = 1


def test_a_masked_side_is_refused():
    with pytest.raises(ValueError, match="masked"):
        rn.lstsq(np.ones((4, 1)), da.ma.masked_greater(da.arange(4.0), 1))


_LIMIT = "distributed.admin.large-graph-warning-threshold"


@pytest.mark.parametrize("user_sets", [None, "7 MB"])
def test_overlapping_calls_leave_the_configuration_as_the_user_has_it(user_sets):
    """The first call in is the first out, which nested ``with`` blocks cannot undo."""
    inside, leave = [threading.Event(), threading.Event()], [threading.Event(), threading.Event()]

    def call(i):
        def chunk(X):
            inside[i].set()
            assert leave[i].wait(30)
            return X

        return rn.as_operator(da.ones((3, 3)).map_blocks(chunk, meta=TALL[:0])) @ np.ones(3)

    with dask.config.set({_LIMIT: "5 MB"}), ThreadPoolExecutor(2) as pool:
        calls = [(pool.submit(call, i), inside[i].wait(30))[0] for i in (0, 1)]
        leave[0].set()
        assert calls[0].result().tolist() == [3, 3, 3]
        during = dask.config.get(_LIMIT)
        dask.config.set({_LIMIT: user_sets} if user_sets else {})
        leave[1].set()
        calls[1].result()
        assert during.endswith("TB")
        assert dask.config.get(_LIMIT) == (user_sets or "5 MB")


def test_arrays_that_are_expressions():
    """Dask reads this setting once, as it is imported."""
    code = """
import dask, numpy as np
dask.config.set({"array.query-planning": True, "scheduler": "synchronous"})
import dask.array as da, randnla as rn
D = rn.testing.with_spectrum(900, 12, 0.5 ** np.arange(12), rng=0)
A = (2 * da.from_array(D / 2, (400, 7))).persist()
for M, truth in ((A, D), ((A + 0).T, D.T)):
    result = rn.svd(M, 12, rng=0)
    assert isinstance(result.U, da.Array) == (M is A)
    assert np.allclose(result.toarray(), truth)
    assert np.allclose(result.as_operator() @ truth.T, truth @ truth.T)
fit = rn.pca(A, 2, rng=0)
assert np.allclose(fit.transform(A).compute(), fit.scores.compute())
assert np.allclose((S := rn.SASO()(9, 900, rng=0)) @ A, S @ D)
assert np.allclose(rn.lstsq(A, A.sum(axis=1), rng=0).x, 1)
assert np.allclose((rn.leverage_scores(A, rng=0) + 1).sum().compute(), 912)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
