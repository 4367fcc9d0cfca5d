"""A sample of everything that users may pickle, and a use for each.

To record a format, run this with the release that wrote it on the path:

    python -m tests.stored.samples tests/stored/version-N.pickle.xz

The file maps each name to the sample's pickle and to what its use gave then. It is never rewritten.
"""

import copy
import lzma
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator as implicit

import randnla as rn
from randnla import estimators, tensor
from tests.contract.table import TABLE

DIMS = (4, 3, 2)
# Not random, so that no change to a generator can change them.
A = np.sin(np.outer(np.arange(1.0, 25), np.arange(1.0, 7)) ** 1.5) + np.arange(6) / 4
b = np.cos(np.arange(24.0) ** 2)
G = A @ A.T + np.eye(24)
FACTORS = [A[:length, :2] for length in DIMS]


def contents(result):
    """Return the public numbers of a result, and what its methods make of them."""
    if isinstance(result, rn.RidgePathResult):
        return {"x": result.x, "converged": result.converged}
    methods = {
        "toarray": (),
        "interval": (0.9,),
        "transform": (A + 1,),
        "inverse_transform": (A[:, :2],),
        "predict": (np.arange(3),),
        "density": (np.linspace(0, 5, 4),),
    }
    found = {
        name: getattr(result, name)(*x) for name, x in methods.items() if hasattr(result, name)
    }
    if isinstance(result, rn.SpectralDensity):
        found["count"] = result.count(2).value
    if isinstance(result, rn.SketchAndSolveResult):
        found["error_bound"] = result.error_bound(rng=0)
    if isinstance(result, tuple):
        found |= {f"[{i}]": part for i, part in enumerate(result)}
    fields = {name: x for name, x in vars(result).items() if not name.startswith("_")}
    return found | {name: x for name, x in fields.items() if _is_numeric(x)}


def _is_numeric(value):
    return isinstance(value, np.ndarray | np.number | int | float)


def results():
    square = A[:6] + 3 * np.eye(6)
    return {
        "lstsq": rn.lstsq(A, np.c_[b, b * b], rng=0),
        "counted lstsq": rn.lstsq(rn.counted(A), b, rng=0),
        "sketch and solve": rn.SketchAndSolve(sampling_factor=3)(A, b, rng=0),
        "ridge_path": rn.ridge_path(A, b, [0.1, 1], rng=0),
        "saddle": rn.saddle(A, b, b[:6], rng=0),
        "iterate": rn.LSQR()(A, b, tol=1e-10, maxiter=50),
        "solve": rn.solve(square, b[:6], rng=0),
        "solve, sparse": rn.solve(sp.csr_array(square), b[:6], rng=0),
        "solve_psd": rn.solve_psd(implicit(G), b, mu=1, rng=0),
        "qb": rn.QB2()(A, 2, rng=0),
        "svd": rn.svd(implicit(A), 2, rng=0),
        "one-sided svd": rn.OneSidedSVD()(A, 2, rng=0),
        "eigh": rn.eigh(implicit(G), 2, rng=0),
        "pca": rn.pca(A + 100, 2, scale=True, rng=0),
        "pca, float32": rn.pca(sp.csr_array(A, dtype="f4"), 2, rng=0),
        "column_id": rn.column_id(A, 2, rng=0),
        "row_id": rn.row_id(A, 2, rng=0),
        "two-sided id": rn.TwoSidedID()(A, 2, rng=0),
        "cur": rn.cur(A, 2, rng=0),
        "oblique": rn.GeneralizedNystrom()(A, 2, rng=0),
        "low-rank lu": rn.LowRankLU()(A, 2, rng=0),
        "rpcholesky": rn.RPCholesky()(G, 3, rng=0),
        "qr": rn.qr(A, rng=0),
        "sketched qr": rn.SketchedQR()(A, rng=0),
        "pivoted qr": rn.qr(A, pivoting=True, rng=0),
        "utv": rn.utv(A, rng=0),
        "exact norm": rn.norm(A, rng=0),
        "frobenius norm": rn.FrobeniusNorm(probes=4)(implicit(A), rng=0),
        "spectral norm": rn.SpectralNorm()(A, rng=0),
        "norm bound": rn.SpectralNormBound()(A, rng=0),
        "schatten norm": rn.KongValiant()(A, rng=0),
        "trace": rn.XTrace()(implicit(G), matvecs=8, rng=0),
        "plain trace": rn.GirardHutchinson()(implicit(G), matvecs=8, rng=0),
        "diag": rn.XDiag()(implicit(G), matvecs=8, rng=0),
        "logdet": rn.logdet(G, rng=0),
        "slq": rn.SLQ(probes=4, steps=4)(G, np.log, rng=0),
        "deflated slq": rn.DeflatedSLQ(probes=4, steps=4, rank=2)(G, np.log, rng=0),
        "spectral_density": rn.spectral_density(implicit(G), matvecs=20, rng=0),
        "dmd": rn.DMD()(A, 2, rng=0),
        "nmf": rn.NMF()(np.abs(A), 2, rng=0),
        "sparse pca": rn.SparsePCA()(A, 2, rng=0),
        "sparse lstsq": rn.SparseLstsq()(sp.csr_array(A), b, rng=0),
        "repaired lstsq": rn.NormalLstsq()(A[:, [0, 1, 1]], b, rng=0),
        "gram svd": rn.GramSVD()(A, 2, rng=0),
        "shift and invert": rn.ShiftInvert()(sp.csr_array(G), 2, rng=0),
        "lobpcg": rn.LOBPCG()(sp.csr_array(G), 2, rng=0),
        "preconditioned": rn.PreconditionedPSD()(sp.csr_array(G), b, mu=1, rng=0),
        "krill": rn.KRILL(rank=4)(G, b, mu=1, rng=0),
        "cond": rn.cond(A, rng=0),
        "estimated cond": rn.ConditionNumber(method="lanczos")(implicit(A), rng=0),
        "sampled schatten norm": rn.KongValiant(probes=4)(A, rng=0),
        "compressed logdet": rn.CompressAndTrace().logdet(implicit(G), mu=1, matvecs=12, rng=0),
    }


def tensor_generators():
    by_dims = [
        tensor.CPSketch,
        tensor.KhatriRaoSketch,
        tensor.KroneckerSRFT,
        tensor.RecursiveSketch,
        tensor.TensorSketch,
        tensor.TensorTrainSketch,
        tensor.TwoStageSketch,
    ]
    by_factors = [tensor.KhatriRaoLeverageSampling, tensor.ProductLeverageSampling]
    return [kind(dims=DIMS) for kind in by_dims] + [kind(factors=FACTORS) for kind in by_factors]


def algorithms():
    listed = [row.algorithm for row in TABLE if not hasattr(row.algorithm, "__name__")]
    kernels = [rn.RBF(length_scale=2), rn.Laplace(), rn.Matern(nu=2.5), rn.Polynomial(degree=2)]
    return {type(x).__name__: x for x in [*listed, *tensor_generators(), *kernels]}


def sketches():
    generators = [x for x in algorithms().values() if isinstance(x, rn.SketchOpGen)]
    found = {type(x).__name__: x(8, 24, rng=0) for x in generators}
    return found | {
        "weighted": rn.Sampling(probabilities=b * b)(8, 24, rng=0),
        "complex": rn.Gaussian()(8, 24, rng=0, dtype=np.complex64),
        "adjoint": rn.SASO()(24, 8, rng=0).H,
        "slice": rn.SASO()(8, 30, rng=0)[:, 3:27],
    }


def sketched_factors():
    product = tensor.KhatriRao(FACTORS)
    S = tensor.KroneckerSRFT(dims=DIMS)(8, 24, rng=0)
    return {"Khatri–Rao": tensor.SketchedFactors(S, product)}


def updated_sketches(state):
    return {"product": state.toarray(), "replaced": state.replace(1, A[5:8, :2]).toarray()}


def factors():
    square = A[:6] + 3 * np.eye(6)
    return {
        "lu": rn.RandomizedLU().prepare(square, rng=0).factors,
        "ldl": rn.RandomizedLDL().prepare(square + square.T, rng=0).factors,
        "butterfly": rn.ButterflyLU().prepare(square, rng=0).factors,
    }


def comparisons():
    return {"svd": rn.compare({"qb": rn.QBSVD()}, A, 2, seeds=2)}


def columns(table):
    return {name: np.array([row[name] for row in table]) for name in ("seed", "error", "seconds")}


def streams():
    empty, begun = (rn.StreamingSVD(A.shape, 2, rng=0) for _ in range(2))
    begun.update(A[:10])
    return {"empty": empty, "begun": begun}


def finished(stream):
    stream.update(A[10:], row=10)
    return {"product": stream.result().toarray()}


def fitted_estimators():
    models = {
        "PCA": estimators.PCA(2, whiten=True),
        "PCA by a pipeline": estimators.PCA(2, algorithm=rn.QBSVD()),
        "TruncatedSVD": estimators.TruncatedSVD(2),
        "LinearRegression": estimators.LinearRegression(),
        "Ridge": estimators.Ridge(0.5, algorithm=rn.SPIR()),
        "KernelRidge": estimators.KernelRidge(kernel="rbf"),
        "KernelRidge, poly": estimators.KernelRidge(kernel="poly"),
        "Nystroem": estimators.Nystroem(n_components=4),
        "KernelRidge on centres": estimators.KernelRidge(kernel="rbf", n_centers=6),
        "positive Ridge": estimators.Ridge(0.5, positive=True),
        "RidgeCV": estimators.RidgeCV(store_cv_results=True),
        "KernelPCA": estimators.KernelPCA(2, kernel="rbf", fit_inverse_transform=True),
        "GaussianProcessRegressor": estimators.GaussianProcessRegressor(alpha=0.1, optimizer=None),
        "GaussianProcessRegressor by iteration": estimators.GaussianProcessRegressor(
            alpha=0.1, optimizer=None, algorithm=rn.NystromPCG()
        ),
    }
    fitted = {name: model.set_params(random_state=0).fit(A, b) for name, model in models.items()}
    return fitted | {"IncrementalPCA": estimators.IncrementalPCA(2).fit(A)}


def batches():
    """One has seen enough rows to keep their Gram matrix, and the other has not."""
    return {f"{m} rows": estimators.IncrementalPCA(2).partial_fit(A[:m]) for m in (4, 16)}


def after_another_batch(model):
    return outputs(copy.deepcopy(model).partial_fit(A[16:]))


def outputs(model):
    names = [name for name in ("predict", "transform", "score_samples") if hasattr(model, name)]
    found = {name: getattr(model, name)(A + 0.5) for name in names}
    fitted = {name: x for name, x in vars(model).items() if name.endswith("_") and _is_numeric(x)}
    return found | fitted


# For each kind, what makes its samples, and a use that gives named arrays.
KINDS = {
    "algorithm": (algorithms, lambda algorithm: {}),
    "result": (results, contents),
    "sketch": (sketches, lambda S: {"entries": S.toarray(), "product": S @ A}),
    "sketched factors": (sketched_factors, updated_sketches),
    "factors": (factors, lambda F: {"solution": F.solve(A[6:12])}),
    "comparison": (comparisons, columns),
    "stream": (streams, finished),
    "batches": (batches, after_another_batch),
    "estimator": (fitted_estimators, outputs),
}


def record():
    dumps, stored = partial(pickle.dumps, protocol=4), {}
    for kind, (make, use) in KINDS.items():
        stored |= {(kind, name): (dumps(x), use(x)) for name, x in make().items()}
    return lzma.compress(dumps(stored))


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(record())
