"""The contract that every public algorithm keeps."""

import inspect
import itertools
import multiprocessing
import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from typing_extensions import is_protocol

import randnla as rn
from randnla.backend import jit
from randnla.core import memory
from tests import storages
from tests.contract import kinds, low_rank_kinds
from tests.contract.containers import ARRAYS, OPERATORS
from tests.contract.factorization_kinds import Factorization
from tests.contract.table import TABLE, VIEWS
from tests.effort import every
from tests.matrices import DTYPES, coherent, distance, eps, gaussian


def rows(line=None, kind=kinds.Kind):
    chosen = [row for row in TABLE if row.keeps(line) and isinstance(row.kind, kind)]
    return pytest.mark.parametrize("row", chosen, ids=[row.name for row in chosen])


def rows_by_turns(name, cases, line=None):
    """Pair every row with every other case, in turn; with all of them in a thorough run."""
    chosen = [row for row in TABLE if row.keeps(line)]
    pairs = [(row, case) for i, row in enumerate(chosen) for case in every(2, cases, i)]
    return pytest.mark.parametrize(("row", name), pairs, ids=lambda x: getattr(x, "name", None))


def check(row, dense, A=None, rng=0):
    """Run the algorithm, compare its answer with the truth, and return its outputs."""
    answer, outputs = row.kind.run(row.algorithm, dense if A is None else A, dense, rng)
    assert distance(answer, row.kind.truth(dense)) < 500 * eps(dense.dtype)
    return outputs


def usual(row, dtype=np.float64):
    return row.kind.matrix(*row.kind.shapes[0], dtype)


def allowed(row, dtype):
    """A row that waives complex numbers gets their real counterpart."""
    return dtype if row.keeps("complex") else np.finfo(dtype).dtype


def test_the_table_has_every_public_algorithm():
    def is_algorithm(thing):
        is_concrete = inspect.isclass(thing) and not inspect.isabstract(thing)
        is_functor = (
            is_concrete
            and not (is_protocol(thing) or issubclass(thing, rn.Operator | rn.Factorization))
            and any("__call__" in vars(base) for base in thing.__mro__)
        )
        return inspect.isfunction(thing) or is_functor

    public = {name for name in rn.__all__ if is_algorithm(getattr(rn, name))}
    assert public - VIEWS == {row.name for row in TABLE}


@rows()
def test_waivers_are_documented(row):
    assert (text := " ".join(inspect.getdoc(row.algorithm).split()))
    assert all(reason in text for reason in row.waived.values())


@pytest.mark.parametrize(
    "algorithm", [r.algorithm for r in TABLE if attrs.has(type(r.algorithm))], ids=repr
)
def test_algorithms_are_values(algorithm):
    for twin in (eval(repr(algorithm), vars(rn)), pickle.loads(pickle.dumps(algorithm))):
        assert twin == algorithm == attrs.evolve(algorithm)
        assert hash(twin) == hash(algorithm)
    for field in attrs.fields(type(algorithm)):
        assert field.kw_only
        with pytest.raises(attrs.exceptions.FrozenInstanceError):
            setattr(algorithm, field.name, field.default)
        with pytest.raises((TypeError, ValueError), match=field.name):
            attrs.evolve(algorithm, **{field.name: "nonsense"})


@rows()
def test_every_algorithm_tells_a_monitor_of_its_start_and_end(row):
    events = []
    with rn.monitor(events.append):
        check(row, usual(row))
    kinds = [event.kind for event in events if event.algorithm is row.algorithm]
    assert (kinds[0], kinds[-1], kinds.count("start")) == ("start", "end", kinds.count("end"))


# 1. Types


@rows()
@pytest.mark.parametrize("dtype", DTYPES)
def test_dtypes_are_kept(row, dtype):
    outputs = check(row, usual(row, dtype := allowed(row, dtype)))
    assert outputs[0].dtype == dtype
    assert {np.finfo(output.dtype).dtype for output in outputs} == {np.finfo(dtype).dtype}


@rows_by_turns("dtype", ["f4", "f8", "c16", "c8"])
def test_the_tuned_path_gives_the_same_answer(row, dtype, request):
    A = row.kind.matrix(270, 70, allowed(row, dtype))
    plain = check(row, A)
    request.getfixturevalue("compiled")
    for form in every(3, (A, np.asfortranarray(A), sp.csr_array(A)), TABLE.index(row) + len(dtype)):
        outputs = check(row, A, form)
        if row.kind.is_stable:
            assert distance(outputs[0], plain[0]) < 1e4 * eps(dtype)


@rows()
@pytest.mark.parametrize(
    ("given", "working"), [(bool, "f8"), (np.int8, "f8"), (np.uint64, "f8"), (np.float16, "f4")]
)
def test_other_dtypes_are_promoted(row, given, working):
    A = row.kind.zeros_and_ones().astype(given)
    for form in (A, *([sp.csr_array(A)] if working == "f8" else [])):
        assert check(row, A.astype(working), form)[0].dtype == working


@rows(kind=kinds.LeastSquares)
@pytest.mark.parametrize("shape", [(90, 12), (12, 90)])
@pytest.mark.parametrize(
    ("matrix", "vector"), [("f8", "c16"), ("f4", "c8"), ("f4", "f8"), ("c16", "f4")]
)
def test_mixed_dtypes_and_several_right_hand_sides(row, shape, matrix, vector):
    A, B = row.kind.matrix(*shape, matrix), gaussian((shape[0], 3), vector)
    B[:, 1], B[:, 2] = 0, 1e-9 * B[:, 2]
    dtype = np.result_type(A, B)
    B = B if row.keeps("inconsistent") else A @ (A.conj().T @ B.astype(dtype))
    X = row.kind.solve(row.algorithm, A, B, dtype)
    assert X.dtype == dtype
    for x, truth in zip(X.T, row.kind.truth(A, B).T, strict=True):
        assert distance(x, truth) < 500 * eps(dtype)
    assert row.kind.solve(row.algorithm, A, B[:, :1], dtype).shape == (shape[1], 1)


# 2. Containers


@rows()
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_containers(row, dtype):
    for shape in every(2, row.kind.shapes[:2], dtype is np.complex128):
        A = row.kind.matrix(*shape, allowed(row, dtype))
        forms = every(2, ARRAYS.items(), dtype is np.complex128)
        for name, convert in [*forms, *(OPERATORS.items() if row.keeps("operators") else ())]:
            given = convert(A)
            before = None if name in OPERATORS else _contents(given)
            assert all(type(output) is np.ndarray for output in check(row, A, given)), name
            assert before is None or _contents(given) == before, f"{name} was written to"


_ON_OPERATORS = [row for row in TABLE if row.keeps("operators")]


@pytest.mark.parametrize(
    ("row", "store"),
    [
        *every(3, itertools.product(_ON_OPERATORS, [storages.in_bands, storages.in_tiles])),
        *every(12, itertools.product(_ON_OPERATORS, [storages.on_dask])),
        *every(
            5, itertools.product(_ON_OPERATORS, [storages.as_csr, storages.as_csc, rn.on_device])
        ),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_storages_beyond_memory(row, store):
    with dask.config.set(scheduler="synchronous"):
        for shape, dtype in every(2, zip(row.kind.shapes[:2], ["f8", "c16"], strict=True)):
            A = row.kind.matrix(*shape, allowed(row, dtype))
            check(row, A, store(A))


def _contents(A):
    if sp.issparse(A) and A.format in ("csr", "csc", "coo"):
        return A.data.tobytes(), A.tocoo(copy=True).col.tobytes()
    return (A.toarray() if sp.issparse(A) else np.asarray(A)).tobytes()


@rows(
    "adjoint",
    kind=(kinds.LeastSquares, low_rank_kinds.SVD, low_rank_kinds.QB, low_rank_kinds.ColumnID),
)
def test_a_missing_adjoint_is_named(row):
    A = usual(row) if isinstance(row.kind, kinds.LeastSquares) else row.kind.matrix(90, 60)
    with pytest.raises(TypeError, match="rmatvec"):
        check(row, A, LinearOperator(A.shape, A.__matmul__, dtype=A.dtype))


# 3. No hidden cost


_LARGE = {}


def _large(kind):
    """Kinds that make their matrices in the same way share one."""
    key = type(kind).matrix, getattr(type(kind), "spectrum", None)
    if key not in _LARGE:
        _LARGE[key] = kind.matrix(6000, 200)
    return _LARGE[key]


@rows_by_turns(
    "form", ["sparse", "operator", "wide", *every(3, ["F", "C", "swapped bytes"])], "no copy"
)
def test_the_matrix_is_neither_copied_nor_densified(row, form, monkeypatch):
    form = "C" if form == "operator" and not row.keeps("gathered") else form
    dense = _large(row.kind)
    dense = np.ascontiguousarray(dense.T) if form == "wide" and row.keeps("wide") else dense
    if form == "sparse":
        dense = row.kind.thinned(dense)
    convert = {"F": np.asfortranarray, "sparse": sp.csr_array, "operator": OPERATORS["operator"]}
    A = convert.get(form, ARRAYS["byte-swapped"] if "bytes" in form else np.asarray)(dense)
    call = row.kind.call(row.algorithm, A, dense)
    monkeypatch.setattr(jit, "MIN_ENTRIES", np.inf)  # Compiling allocates too.
    tracemalloc.start()
    try:
        call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.8 * dense.nbytes


@rows("workspace", kind=(kinds.LeastSquares, low_rank_kinds.LowRank, Factorization))
def test_a_workspace_beyond_memory_is_refused(row, monkeypatch):
    A = usual(row)
    monkeypatch.setattr(memory, "machine_memory", lambda: 100)
    with pytest.raises(MemoryError, match=r"needs \d.* [kMG]?B"):
        check(row, A)


# 4. Shapes


@rows()
def test_shapes(row):
    for shape in row.kind.shapes:
        check(row, row.kind.matrix(*shape))


@rows(kind=low_rank_kinds.LowRank)
@pytest.mark.parametrize("shape", [(30, 9), (9, 30), (9, 9)])
def test_extreme_ranks(row, shape):
    for k, A in [(9, gaussian(shape)), (1, np.outer(gaussian(shape[0]), gaussian(shape[1])))]:
        A = row.kind.adapt(A)
        assert distance(row.kind.at_rank(row.algorithm, A, A, k, 0)[0], A) < 1e-13
    for k in (0, -1, min(A.shape) + 1):
        with pytest.raises(ValueError, match=f"from 1 to {min(A.shape)} .* not {k}"):
            row.algorithm(A, k)
    with pytest.raises(TypeError, match="integer"):
        row.algorithm(A, 2.5)


@rows()
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2, 2)])
def test_what_is_not_a_matrix_is_refused(row, shape):
    with pytest.raises(ValueError, match=rf"\({shape[0]}, {shape[1]}"):
        row.kind.call(row.algorithm, np.ones(shape), np.ones((3, 2)))()


@rows(kind=kinds.LeastSquares)
def test_a_bad_right_hand_side_is_refused(row):
    A, name = usual(row), "g" if isinstance(row.kind, kinds.Iterative) else "b"
    with pytest.raises(ValueError, match=r"90×12 .* \(89,\)"):
        row.kind.solve(row.algorithm, A, np.ones(89), A.dtype)
    for b in (np.r_[np.nan, np.ones(89)], np.ma.masked_less(np.arange(90), 1)):
        with pytest.raises(ValueError, match=f"^{name} "):
            row.kind.solve(row.algorithm, A, b, A.dtype)


# 5. Rank deficiency

_G = gaussian((70, 6))
DEGENERATE = {
    "zero": np.zeros((70, 6)),
    "zero column": _G * [1, 0, 1, 1, 0, 1],
    "repeated columns": _G[:, [0, 1, 0, 2, 1, 0]],
    "constant": np.full((70, 6), 0.1),
    "identity": 3 * np.eye(20),
    "repeated singular values": np.kron(np.eye(5), _G[:8, :2]),
    "coherent": coherent(300, 10),
    "one entry": np.pad([[2.0]], ((40, 9), (3, 2))),
}


@rows("degenerate")
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_matrices(row, name):
    for seed, A in itertools.product(every(3, range(3)), (DEGENERATE[name], DEGENERATE[name].T)):
        check(row, row.kind.adapt(A), rng=seed)


# 6. Scale


@rows("scale")
@pytest.mark.parametrize(("dtype", "extent"), [("f8", 1e200), ("c16", 1e200), ("f4", 1e25)])
def test_scale(row, dtype, extent):
    for shape in row.kind.shapes[:2]:
        A = row.kind.matrix(*shape, allowed(row, dtype))
        for c in (extent, 1 / extent):
            answer = row.kind.run(row.algorithm, c * A, c * A, 0)[0]
            assert distance(answer / c**row.kind.degree, row.kind.truth(A)) < 500 * eps(dtype)


# 7. Bad values


@rows("every entry")
@pytest.mark.parametrize("bad", [np.nan, np.inf, "masked"])
def test_bad_values_are_refused_by_name(row, bad):
    for shape in row.kind.shapes[:3]:
        clean = row.kind.matrix(*shape)
        A = np.ma.masked_array(clean.copy()) if bad == "masked" else clean.copy()
        A[5, 7] = np.ma.masked if bad == "masked" else bad
        for form in (A,) if bad == "masked" else (A, sp.csc_array(A)):
            with pytest.raises(ValueError, match=f"^{row.kind.argument} (contains NaN|has masked)"):
                row.kind.run(row.algorithm, form, clean, 0)


@rows("operators")
def test_an_operator_that_fails_midway_is_caught(row):
    A, calls, fail_at = usual(row), [], [None]

    def product(M):
        def matvec(x):
            calls.append(1)
            return M @ x * (np.nan if len(calls) == fail_at[0] else 1)

        return matvec

    operator = LinearOperator(A.shape, product(A), product(A.T), dtype=A.dtype)
    check(row, A, operator)
    for fail_at[0] in (len(calls) // 2, len(calls)):
        calls.clear()
        with pytest.raises(ValueError, match=f"^({row.kind.argument}|A) contains NaN"):
            check(row, A, operator)


@rows(kind=kinds.Hermitian)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_what_is_not_hermitian_is_refused(row, dtype):
    A = usual(row, dtype)
    for wrong in (np.triu(A), A + gaussian(A.shape, dtype) / 100):
        with pytest.raises(ValueError, match=f"^{row.kind.argument} is not Hermitian.* rn.svd"):
            row.kind.run(row.algorithm, wrong, A, 0)
    with pytest.raises(ValueError, match=r"must be square.*\(40, 39\)"):
        row.kind.run(row.algorithm, A[:, 1:], A, 0)


@rows("operators", kind=kinds.Hermitian)
def test_a_hermitian_operator_needs_no_adjoint(row):
    A = usual(row, np.complex128)
    check(row, A, LinearOperator(A.shape, A.__matmul__, dtype=A.dtype))


# 8. Never silently wrong


@rows("tol", kind=(kinds.LeastSquares, low_rank_kinds.Approximation))
def test_a_missed_tolerance_warns_once_at_the_callers_line(row):
    A = row.kind.adapt(gaussian((300, 40)))
    if isinstance(row.kind, kinds.LeastSquares):
        arguments, options = (A, gaussian(300, seed=1)), {"tol": 1e-25, "maxiter": 2}
        arguments += (np.ones(40),) if isinstance(row.kind, kinds.Saddle) else ()
        options |= {"mu": 1} if isinstance(row.kind, kinds.Ridge) else {}
    else:
        arguments, options = (A, 3), {"tol": 1e-3}
    with pytest.warns(rn.ConvergenceWarning, match="Raise") as caught:
        result = row.algorithm(*arguments, **options)
    assert result.converged is False
    assert [warning.filename for warning in caught] == [__file__]


# 9. Randomness


@rows()
def test_one_seed_gives_one_answer_and_global_state_is_untouched(row):
    A, state = usual(row), pickle.dumps(np.random.get_state())  # noqa: NPY002
    sequence = np.random.SeedSequence(5)
    first = check(row, A, rng=5)
    for rng in (5, np.int64(5), sequence, sequence, np.random.default_rng(5), np.random.PCG64(5)):
        for ours, theirs in zip(check(row, A, rng=rng), first, strict=True):
            np.testing.assert_array_equal(ours, theirs)
    for rng in (None, np.random.RandomState(5), [1, 2]):
        check(row, A, rng=rng)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@rows()
def test_the_seed_that_made_the_data_is_harmless(row):
    G = np.random.default_rng(0).standard_normal((60, 4))
    complement = np.linalg.qr(G, mode="complete").Q[:, 4:8]
    for A in (G, gaussian((80, 4)) @ complement.T):
        check(row, row.kind.adapt(A), rng=0)


# 10. Company


@pytest.mark.parametrize("row", every(2, TABLE), ids=lambda row: row.name)
def test_threads_share_an_algorithm_and_nothing_is_printed(row, compiled, capfd):
    A = row.kind.matrix(270, 70)
    alone = check(row, A)
    with ThreadPoolExecutor(4) as pool:
        for outputs in pool.map(lambda _: check(row, A), range(4)):
            assert distance(outputs[0], alone[0]) < 1e-9 or not row.kind.is_stable
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_every_algorithm_works_after_fork(compiled):
    def check_all():
        for row in every(4, TABLE):
            check(row, row.kind.matrix(300, 70))

    threadpoolctl = pytest.importorskip("threadpoolctl")
    with threadpoolctl.threadpool_limits(2), warnings.catch_warnings():
        check_all()
        warnings.simplefilter("ignore", DeprecationWarning)  # Python's own, about fork and threads
        child = multiprocessing.get_context("fork").Process(target=check_all, daemon=True)
        child.start()
        child.join(120)
    assert child.exitcode == 0
