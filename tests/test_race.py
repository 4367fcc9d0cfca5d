"""The race of the benchmarks draws valid cases, and is not won by a wrong answer."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import randnla as rn
from benchmarks import public
from benchmarks.harness import Accuracy, UnavailableError
from benchmarks.race import (
    inference_jobs,
    inputs,
    kernel_jobs,
    solving_jobs,
    sparse_inputs,
    spectral_jobs,
)
from benchmarks.race.cases import CASES
from benchmarks.race.draws import Case
from benchmarks.race.judge import NoRightPeerError, Race, Run, best_run, judge
from benchmarks.race.results import MEGABYTE, Result, run_all, summary
from benchmarks.real_problems import true_values

SMALL = [
    Case("pca", spectral_jobs.PCA(3), inputs.Genotypes(30, 80)),
    Case("sparse pca", spectral_jobs.PCA(3), sparse_inputs.SparseCells(80, 60)),
    Case("svd", spectral_jobs.SVD(3), inputs.Layer(40, 20)),
    Case("largest", spectral_jobs.LargestPairs(4), inputs.Covariance(40)),
    Case("smallest", spectral_jobs.SmallestPairs(4), sparse_inputs.Volume(5, 4, 3)),
    Case("norm", spectral_jobs.SpectralNorm(), sparse_inputs.Ratings(40, 50, 150)),
    Case("leverage", spectral_jobs.Leverage(), inputs.Patches(60, 10)),
    Case("lstsq", solving_jobs.LeastSquares(2), sparse_inputs.Pupils(120)),
    Case("least norm", solving_jobs.LeastNorm(2), sparse_inputs.Ratings(10, 400, 300)),
    Case("regression", solving_jobs.Regression(), inputs.Digits(200, 49)),
    Case("ridge", solving_jobs.Regression(2, alpha=1.0), inputs.Patches(60, 10)),
    Case("ridge cv", inference_jobs.CrossValidatedRidge(3), inputs.Patches(60, 10)),
    Case("covariance", inference_jobs.CoefficientCovariance(3), inputs.Patches(60, 10)),
    Case("kernel ridge", solving_jobs.KernelRegression(2), inputs.Points(40, 5)),
    Case("kernel pca", kernel_jobs.KernelComponents(2), inputs.Points(40, 5)),
    Case("gaussian process", kernel_jobs.GaussianProcess(is_isotropic=True), inputs.Points(40, 2)),
    Case("solve", solving_jobs.Solve(2), sparse_inputs.Stokes(5, 4)),
    Case("solve_psd", solving_jobs.SolvePSD(2), sparse_inputs.Plate(5, 4)),
    Case("logdet", solving_jobs.LogDet(), sparse_inputs.Hubs(30)),
]


def untimed(call, patience):
    return Run(1.0, answer=call())


def result_of(race):
    return Result("", False, 0, *judge(race, untimed))


def doubled(answer):
    return (2 * answer[0], *answer[1:]) if isinstance(answer, tuple) else 2 * answer


def test_draws_are_valid_repeatable_and_within_a_decade():
    assert len({case.name for case in CASES}) == len(CASES)
    for case in CASES:
        assert case.is_valid(), case
        draws = [case.drawn(seed) for seed in range(4)]
        assert case.drawn(0) == draws[0]
        assert len({draw.seed for draw in draws}) == len(draws)
        assert any(draw.sizes != case.sizes for draw in draws) or set(case.sizes) <= {"sides"}
        for draw in draws:
            assert draw.is_affordable(), draw
            assert draw.sizes.get("k", 0) < min(draw.matrix.shape)
            for name, size in case.sizes.items():
                assert size / 10 - 0.5 <= draw.sizes[name] <= 10 * size, draw


def test_the_most_patches_that_are_valid_can_be_made():
    most = 854 * 1_280
    assert inputs.Patches(most, 3).is_valid()
    assert not inputs.Patches(most + 1, 3).is_valid()
    assert inputs.Patches(most, 3).make(0).shape == (most, 3)


@pytest.mark.parametrize("case", SMALL, ids=lambda case: case.name)
def test_a_right_answer_wins_and_a_wrong_one_loses(case):
    if case.name == "regression":
        pytest.importorskip("sklearn", "1.7", reason="the truth needs LinearRegression's `tol`")
    race = replace(case, seed=3).race()
    assert race.A.shape == case.matrix.shape
    assert abs(race.A - replace(case, seed=3).race().A).max() == 0

    right = next(iter(race.peers.values()))()
    assert not result_of(replace(race, ours=lambda: right)).is_lost
    wrong = result_of(replace(race, ours=lambda: doubled(right)))
    assert wrong.is_lost
    assert wrong.ours.remark.startswith("WRONG")


def test_too_few_values_or_nan_lose():
    race = SMALL[2].race()
    s = np.linalg.svdvals(race.A)
    assert not result_of(replace(race, ours=lambda: s[:3])).is_lost
    assert result_of(replace(race, ours=lambda: s[:2])).is_lost
    assert result_of(replace(race, ours=lambda: np.nan * s[:3])).is_lost


@pytest.mark.parametrize("shape", [(50, 9), (9, 50)])
def test_true_values_are_lapacks(shape, monkeypatch):
    monkeypatch.setattr("benchmarks.real_problems._BAND_ENTRIES", 100)
    X = np.random.default_rng(0).integers(200, 256, shape, dtype=np.uint8)
    expected = np.linalg.svdvals(X - X.mean(axis=0))[:5]
    np.testing.assert_allclose(true_values(sp.csr_array(X), 5, centre=True), expected, rtol=1e-12)


def test_only_a_peer_that_is_right_counts():
    def timed(call, patience):
        return Run(call(), answer=call())

    peers = {"quick and wrong": lambda: 1.0, "slow": lambda: 3.0, "right": lambda: 2.0}
    race = Race(None, lambda: 2.0, peers, Accuracy("short by", lambda x: 2 - x, 0))
    assert judge(race, timed)[1] == "right"
    with pytest.raises(NoRightPeerError, match="quick and wrong"):
        judge(replace(race, peers={"quick and wrong": lambda: 1.0}), timed)


def test_verdicts_and_their_summary():
    def result(seconds, megabytes, size_of_a):
        ours = Run(seconds, megabytes * MEGABYTE)
        return Result("a case", False, size_of_a * MEGABYTE, ours, "", Run(1.0, 100 * MEGABYTE))

    results = [result(0.5, 150, 10), result(1.25, 170, 10), result(12.8, 170, 300)]
    assert [result.is_lost for result in results] == [False, False, True]
    assert [result.is_over_memory for result in results] == [False, True, False]
    assert summary(results).splitlines()[-1].split()[:6] == [
        "all",
        "3",
        "1",
        "1",
        "0.50x",
        "0.078x",
    ]


def test_a_case_without_its_data_is_skipped(monkeypatch, capsys):
    monkeypatch.delenv("RANDNLA_DATA", raising=False)
    case = next(case for case in CASES if case.name == "solve circuit")
    with pytest.raises(UnavailableError):
        case.race()
    assert run_all([case]) == []
    assert "skipped: RANDNLA_DATA" in capsys.readouterr().out


def test_public_matrices_meet_the_jobs_that_fit_them(tmp_path, monkeypatch):
    mesh = sparse_inputs.Membrane(5, 4).make(0)
    (tmp_path / "own").mkdir()
    scipy.io.mmwrite(tmp_path / "own/mesh.mtx", mesh)
    scipy.io.mmwrite(tmp_path / "own/indefinite.mtx", mesh - sp.eye_array(20))
    scipy.io.mmwrite(tmp_path / "own/tall.mtx", mesh[:, :9])
    monkeypatch.setenv("RANDNLA_DATA", str(tmp_path))
    outcomes = public.run_all(["solve_psd", "lstsq", "smallest"], untimed)
    assert list(outcomes) == [
        "solve_psd own/mesh",
        "lstsq own/tall",
        "eigh smallest own/indefinite",
        "eigh smallest own/mesh",
    ]
    assert not any(outcome.is_over for outcome in outcomes.values())
    assert list(public.run_all(["largest", "mesh"], untimed)) == ["eigh largest own/mesh"]

    race = public.JOBS["eigh smallest"](public.Loaded("mesh", mesh))
    w, V = np.linalg.eigh(mesh.toarray())
    assert public.outcome_of(replace(race, ours=lambda: (w[1:7], V[:, 1:7])), untimed).is_wrong


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a run is made in a forked process")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_call_that_warns_raises_or_dies_is_marked(monkeypatch):
    monkeypatch.setattr("benchmarks.race.judge.REPEAT_SECONDS", 0)
    assert best_run(lambda: 7, 60).answer == 7
    assert best_run(lambda: warnings.warn("", rn.ConvergenceWarning, 1), 60).remark == "WARNED"
    assert best_run(lambda: 1 / 0, 60).remark.startswith("RAISED ZeroDivisionError")
    assert best_run(lambda: os._exit(1), 60).remark == "CRASHED"
