"""Each function on every public matrix that fits it, beside SciPy's fastest right method.

    python -m benchmarks.public                  all of them, in about a minute
    python -m benchmarks.public logdet spd/      that job, on the matrices of that folder
    python -m benchmarks.public smallest zenios  `eigh` at the small end of one matrix

The matrices are the sparse Matrix Market files in the folders under RANDNLA_DATA. A word names a
job or an end of the spectrum, or else is a part of the names of matrices. Both sides are timed at a
first call, and judged as in the race. A line is marked OVER if we are wrong, warn, raise, or take
more than 1.25 times as long as the peer, plus 20 ms. Where SciPy has no right answer, as for a
singular matrix, the line shows how long each side took to answer or to refuse.
"""

import argparse
import os
import statistics
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sl

import randnla as rn
from benchmarks.harness import Accuracy, UnavailableError
from benchmarks.race.judge import NoRightPeerError, Race, best_run, judge
from benchmarks.race.solving_jobs import LeastNorm, LeastSquares, LogDet, Solve, SolvePSD
from benchmarks.sparse_problems import public_matrices

MOST_RATIO = 1.25  # of our time to the peer's
GRACE = 0.02  # seconds
PAIRS = 6  # SciPy's default
_PATIENCE = 4  # seconds, where no peer has set the pace
_DENSE_ENTRIES = 10**7  # Nobody would try LAPACK on more, where a sparse method will do.
_ROUNDING = 100 * np.finfo(float).eps  # of ‖A‖


@dataclass(frozen=True)
class Loaded:
    """A public matrix, which serves the race's jobs as their recipe."""

    name: str
    A: sp.csr_array
    is_sparse = True

    def make(self, seed):
        return self.A

    @property
    def is_square(self):
        return self.A.shape[0] == self.A.shape[1]

    @property
    def suits_lapack(self):
        return self.A.shape[0] * self.A.shape[1] <= _DENSE_ENTRIES

    @cached_property
    def is_hermitian(self):
        return self.is_square and not (self.A != self.A.conj().T).nnz

    @cached_property
    def is_semidefinite(self):
        """By Sylvester's law, from the pivots of A with its diagonal raised a little."""
        diagonal = self.A.diagonal().real
        if not self.is_hermitian or diagonal.min() < 0:
            return False
        raised = self.A + sp.diags_array(1e-8 * diagonal + _ROUNDING * diagonal.max())
        try:
            lu = sl.splu(raised.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return np.array_equal(lu.perm_r, lu.perm_c) and lu.U.diagonal().real.min() > 0

    @cached_property
    def spectrum(self):
        return la.eigvalsh(self.A.toarray())


def _solve(matrix):
    return Solve().race(matrix, 0) if matrix.is_square else None


def _solve_psd(matrix):
    return SolvePSD().race(matrix, 0) if matrix.is_semidefinite else None


def _logdet(matrix):
    return LogDet(psd=matrix.is_semidefinite).race(matrix, 0) if matrix.is_square else None


def _lstsq(matrix):
    if matrix.is_square:
        return None
    m, n = matrix.A.shape
    return (LeastSquares() if m > n else LeastNorm()).race(matrix, 0)


def _smallest(matrix):
    if not matrix.is_hermitian:
        return None
    A = matrix.A
    if not matrix.is_semidefinite:
        return _pairs(
            matrix, "smallest", {"eigsh": lambda: sl.eigsh(A, PAIRS, which="SA", tol=1e-6)}
        )
    sigma = -1e-9 * np.median(A.diagonal().real)
    return _pairs(matrix, "smallest", {"shift-invert": lambda: sl.eigsh(A, PAIRS, sigma=sigma)})


def _largest(matrix):
    if not matrix.is_hermitian:
        return None
    peers = {"eigsh": lambda: sl.eigsh(matrix.A, PAIRS, which="LA", tol=1e-6)}
    return _pairs(matrix, "largest", peers)


def _pairs(matrix, which, peers):
    """LAPACK's values are the truth, or those of the first peer if the matrix is too large."""
    A = matrix.A
    first = 0 if which == "smallest" else A.shape[0] - PAIRS
    last = first + PAIRS - 1

    def ours():
        return tuple(rn.eigh(A, PAIRS, which=which, rng=0))

    if not matrix.suits_lapack:
        return Race(A, ours, peers, accuracy_from=lambda pairs: _pairs_accuracy(A, pairs[0]))
    lapack = {"LAPACK": lambda: la.eigh(A.toarray(), subset_by_index=(first, last))}
    # ARPACK can take minutes at a crowded end, so LAPACK sets the pace.
    return Race(A, ours, lapack | peers, _pairs_accuracy(A, matrix.spectrum[first : last + 1]))


def _pairs_accuracy(A, truth):
    """Claim each value to 0.1%, and residuals to 0.1% of the largest. Values may be repeated."""
    rounding = _ROUNDING * sl.norm(A, 1)
    sizes = np.abs(np.sort(truth)) + 1e3 * rounding

    def error(answer):
        w, V = answer
        shift = np.abs(np.sort(w) - np.sort(truth)) / sizes
        residual = la.norm(A @ V - V * w, axis=0) / sizes.max()
        drift = np.abs(V.conj().T @ V - np.eye(len(w)))
        return max(shift.max(), residual.max(), drift.max())

    return Accuracy("pairs off by", error, 1e-3)


# Each returns the race, or ``None`` if the matrix does not fit it.
JOBS = {
    "solve": _solve,
    "solve_psd": _solve_psd,
    "logdet": _logdet,
    "lstsq": _lstsq,
    "eigh smallest": _smallest,
    "eigh largest": _largest,
}


@dataclass(frozen=True)
class Outcome:
    """The `ratio` is the peer's time over ours, or ``None`` if no peer is right."""

    ratio: float | None
    is_over: bool
    is_wrong: bool
    details: str


def outcome_of(race, timed=best_run):
    """Run both sides of a race."""
    peer_runs = []

    def noted(call, patience):
        peer_runs.append(timed(call, patience))
        return peer_runs[-1]

    try:
        ours, name, peer = judge(race, noted)
    except NoRightPeerError as error:
        return _unrivalled(race, timed, min(run.seconds for run in peer_runs), str(error))
    is_over = bool(ours.remark) or ours.seconds > MOST_RATIO * peer.seconds + GRACE
    details = f"ours{_ms(ours.seconds)}  {name:14}{_ms(peer.seconds)}  {ours.remark}"
    return Outcome(peer.seconds / ours.seconds, is_over, ours.remark.startswith("WRONG"), details)


def _unrivalled(race, timed, peer_seconds, peer_fault):
    """We may refuse too, or warn. But we must finish, and an answer without a warning must hold."""
    ours = timed(race.ours, _PATIENCE)
    if not ours.remark and race.accuracy is not None:
        error = race.accuracy.error(ours.answer)
        if not error <= race.accuracy.limit:
            ours = replace(ours, remark=f"WRONG: {race.accuracy.name} {error:.0e}")
    is_wrong = ours.remark.startswith("WRONG")
    is_over = is_wrong or ours.remark in ("UNFINISHED", "CRASHED")
    times = f"ours{_ms(ours.seconds)}  {'SciPy fails in':14}{_ms(peer_seconds)}"
    details = f"{times}  we: {ours.remark or 'answered'}; SciPy: {peer_fault}"
    return Outcome(None, is_over, is_wrong, details)


def _ms(seconds):
    return f"{1e3 * seconds:8.1f} ms"


def _all_matrices():
    if not os.environ.get("RANDNLA_DATA"):
        raise UnavailableError("RANDNLA_DATA names no folder of public matrices")
    folders = sorted(path.name for path in Path(os.environ["RANDNLA_DATA"]).iterdir())
    for folder in folders:
        for name, A in public_matrices(folder):
            if min(A.shape) > PAIRS:  # Some right-hand sides are stored as sparse matrices.
                yield Loaded(f"{folder}/{name}", A)


def run_all(words=(), timed=best_run):
    """Print a line for each job and matrix that the words choose. Return the outcomes, by name."""
    jobs = [job for job in JOBS if set(job.split()) & set(words)] or list(JOBS)
    job_words = " ".join(JOBS).split()
    parts = [word for word in words if word not in job_words] or [""]
    matrices = [matrix for matrix in _all_matrices() if any(part in matrix.name for part in parts)]
    outcomes = {}
    for job in jobs:
        for matrix in matrices:
            race = JOBS[job](matrix)
            if race is None:
                continue
            outcome = outcome_of(race, timed)
            outcomes[f"{job} {matrix.name}"] = outcome
            ratio = "" if outcome.ratio is None else f"{outcome.ratio:.2f}x"
            mark = "OVER" if outcome.is_over else ""
            line = f"{mark:5}{job:14}{matrix.name:24}{ratio:>8}  {outcome.details}"
            print(line.rstrip(), flush=True)
    ratios = [outcome.ratio for outcome in outcomes.values() if outcome.ratio is not None]
    over = sum(outcome.is_over for outcome in outcomes.values())
    mean = f", geometric mean {statistics.geometric_mean(ratios):.2f}x" if ratios else ""
    print(f"\n{len(outcomes)} calls, {over} over{mean}")
    return outcomes


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.public",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", nargs="*", help="jobs, and parts of the names of matrices")
    try:
        outcomes = run_all(parser.parse_args().words)
    except UnavailableError as error:
        print(f"skipped: {error}")
        return
    if not outcomes:
        parser.error(f"no matrix of that name fits. The jobs are: {', '.join(JOBS)}")
    sys.exit(any(outcome.is_over for outcome in outcomes.values()))


if __name__ == "__main__":
    main()
