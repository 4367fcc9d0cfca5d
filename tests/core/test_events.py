import logging
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.matrices import distance, gaussian, hermitian, with_spectrum

A, b = with_spectrum(400, 150, 1 / np.arange(1, 151)), gaussian(400)
H, h = hermitian(150, np.geomspace(1, 1e-3, 150)), gaussian(150)

LONG_RUNS = {
    "LSQR": lambda: rn.LSQR()(A, b, tol=1e-12, maxiter=999),
    "SPIR": lambda: rn.SPIR(sampling_factor=2)(A, b, rng=0),
    "SaddlePCG": lambda: rn.SaddlePCG(sampling_factor=2)(A, b, h, rng=0),
    "IterativeLstsq": lambda: rn.IterativeLstsq()(A, b, rng=0),
    "RidgePath": lambda: rn.RidgePath(sampling_factor=2)(A, b, [1e-3, 1], rng=0),
    "lstsq": lambda: rn.lstsq(aslinearoperator(A), b, rng=0),
    "KrylovSVD": lambda: rn.KrylovSVD(rtol=1e-9)(A, 10, rng=0),
    "KrylovSVD to a tolerance": lambda: rn.KrylovSVD()(A, tol=0.05, rng=0),
    "KrylovEVD": lambda: rn.KrylovEVD(rtol=1e-9)(H, 10, rng=0),
    "QBSVD": lambda: rn.QBSVD(qb=rn.QB2(block_size=4))(A, 30, rng=0),
    "TSOG1": lambda: rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=21)))(A, 5, rng=0),
    "AdaptiveID": lambda: rn.AdaptiveID(block_size=4)(A, tol=0.1, rng=0),
    "CURD1": lambda: rn.CURD1(column_id=rn.AdaptiveID(block_size=4))(A, tol=0.2, rng=0),
    "LowRankLU": lambda: rn.LowRankLU(block_size=4)(A, tol=0.1, rng=0),
    "RPCholesky": lambda: rn.RPCholesky(block_size=4)(H, 60, rng=0),
    "NystromPCG": lambda: rn.NystromPCG(rank=5)(H, h, mu=0, rng=0),
    "SketchedGMRES": lambda: rn.SketchedGMRES(restart=10)(H, h, rng=0),
    "SketchAndProject": lambda: rn.SketchAndProject()(H + np.eye(150), h, rng=0),
    "SLQ": lambda: rn.SLQ(probes=256)(H, np.log, rng=0),
    "NMF": lambda: rn.NMF()(np.abs(A), 5, rng=0),
    "SparsePCA": lambda: rn.SparsePCA()(A, 3, rng=0),
}


def steps_of(run, stop_after=None):
    steps = []

    def callback(event):
        steps.extend([event] * (event.kind == "step"))
        return len(steps) == stop_after

    with rn.monitor(callback):
        return run(), steps


@pytest.mark.parametrize("name", LONG_RUNS)
def test_a_callback_stops_a_run_which_owns_up_once(name):
    whole, all_steps = steps_of(LONG_RUNS[name])
    assert whole.converged
    with pytest.warns(rn.ConvergenceWarning, match="monitor") as caught:
        result, steps = steps_of(LONG_RUNS[name], stop_after=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged
    assert len(steps) <= min(8, len(all_steps) // 2)


def test_a_stopped_result_reports_its_true_error():
    with warnings.catch_warnings(action="ignore"):
        svd, fit = (steps_of(LONG_RUNS[name], 2)[0] for name in ("QBSVD", "SPIR"))
    assert svd.error == pytest.approx(distance(svd.toarray(), A), rel=1e-6)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x))


def test_events_nest_and_carry_the_errors():
    events = []
    with rn.monitor(events.append):
        iterate = rn.LSQR()(A, b, tol=1e-6, maxiter=999)
    assert [event.kind for event in events] == ["start", *["step"] * iterate.iterations, "end"]
    assert [event.error for event in events[1:-1]] == iterate.history.tolist()
    events.clear()
    with rn.monitor(events.append):
        rn.QB1(rf=rn.RF1(tsog=rn.TSOG1(p=1)))(A, 3)
    starts = [(event.depth, event.name) for event in events if event.kind == "start"]
    assert starts[:4] == [(0, "QB1"), (1, "RF1"), (2, "TSOG1"), (3, "Gaussian")]
    assert [(event.step, event.total) for event in events if event.kind == "step"] == [(1, 1)]


def test_a_monitor_sees_only_its_own_block_and_thread_and_not_itself():
    events = []
    with rn.monitor(lambda event: events.append(rn.norm(A).value)):
        (thread := threading.Thread(target=rn.svd, args=(A, 2))).start()
        thread.join()
        assert not events
        rn.DirectSVD()(A, 2)
    rn.DirectSVD()(A, 2)
    assert len(events) == 2


def test_an_exception_abandons_the_run_and_leaves_nothing_behind():
    with pytest.raises(ZeroDivisionError), rn.monitor(lambda event: 1 / (event.step - 3)):
        LONG_RUNS["SPIR"]()
    events = []
    with rn.monitor(events.append):
        assert LONG_RUNS["SPIR"]().converged
    assert events[0].depth == 0


def test_progress_draws_bars(capsys):
    with rn.progress(mininterval=0):
        LONG_RUNS["TSOG1"]()
        LONG_RUNS["LSQR"]()
    drawn = capsys.readouterr().err
    assert all(words in drawn for words in ("TSOG1", "21/21", "LSQR", "error"))


SQUARE, TALL = (H + np.eye(150),), (A,)
CALLS = {
    **dict.fromkeys(["svd", "pca", "column_id", "row_id", "cur"], (A, 3)),
    **dict.fromkeys(["qr", "utv", "norm", "leverage_scores", "coherence"], TALL),
    **dict.fromkeys(["trace", "diag", "logdet", "spectral_density"], SQUARE),
    **dict.fromkeys(["solve", "solve_psd"], (*SQUARE, h)),
    "eigh": (H, 3),
    "lstsq": (A, b),
    "saddle": (A, b, h),
    "ridge_path": (A, b, [1]),
    "lstsq_covariance": TALL,
}


@pytest.mark.parametrize("name", CALLS)
def test_each_function_logs_its_choice_and_a_reason(name, caplog):
    events = []
    with caplog.at_level(logging.INFO, "randnla"), rn.monitor(events.append):
        getattr(rn, name)(*CALLS[name])
    (record,) = caplog.records
    function, *_, algorithm, reason = record.args
    assert function == name
    assert len(reason.split()) > 2
    ran = [event.algorithm for event in events]
    assert algorithm in ran + [getattr(driver, "svd", None) for driver in ran]


def test_importing_loads_no_extra_and_a_missing_one_is_named():
    script = """
import sys
import randnla as rn
from randnla import *
extras = "numba llvmlite threadpoolctl dask sklearn matplotlib tqdm h5py zarr".split()
assert not set(extras) & set(sys.modules)
sys.modules.update(dict.fromkeys(extras))
for use in (lambda: rn.plot, lambda: rn.estimators, rn.progress().__enter__):
    try:
        use()
    except ImportError as error:
        print(str(error).split()[-1])
print(rn.svd([[3, 0], [0, 2]], 1).s, eval(repr(rn.QBSVD()), vars(rn)) == rn.QBSVD())
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    expected = ['"randnla[plot]"', '"randnla[sklearn]"', '"randnla[plot]"', "[3.]", "True"]
    assert (output.stdout.split(), output.stderr) == (expected, "")


def test_a_users_component_can_report_and_be_stopped():
    class Patient(rn.RangeFinder):
        @rn.observed
        def __call__(self, A, k, *, rng=None):
            while not rn.report(0.5):
                pass
            return np.eye(A.shape[0], k)

    seen = []

    def callback(event):
        seen.extend([event.kind] * (event.name == "Patient"))
        return event.step == 2

    with rn.monitor(callback), pytest.warns(rn.ConvergenceWarning, match="stopped"):
        rn.QB1(rf=Patient())(np.eye(5), 2, rng=0)
    assert seen == ["start", "step", "step", "end"]
