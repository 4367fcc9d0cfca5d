"""Randomized numerical linear algebra.

Call a function, such as `lstsq` or `svd`, for an answer; or compose algorithm objects, such as
``QBSVD(qb=QB2(rf=RF1(tsog=TSOG1(p=2))))``, for a pipeline that does exactly what it spells.

"Murray et al. (2023)" in any docstring is *Randomized Numerical Linear Algebra: A Perspective on
the Field With an Eye to Software*, arXiv:2302.11474v2, also called "the monograph".
"""

import sys as _sys
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

__version__ = "0.1.0"

# SciPy imports this from 1.18, which fails if it is first done after the main thread has ended.
_import_module("concurrent.futures.thread")

# Making every class takes a third of a second, so each module is loaded when it is first needed.
_NAMES = {
    "applications.dmd": "DMD DMDResult",
    "applications.nmf": "NMF NMFResult",
    "applications.sparse_pca": "SparsePCA SparsePCAResult",
    "classical.block_lsqr": "BlockLSQR",
    "classical.cgls": "CGLS",
    "classical.iterative": "Iterate IterativeSolver",
    "classical.lsmr": "LSMR",
    "classical.lsqr": "LSQR",
    "classical.momentum": "Chebyshev HeavyBall",
    "classical.normal_cg": "NormalCG",
    "classical.orthogonalization": "CholeskyOrth HouseholderOrth LUStabilizer Orth Stabilizer",
    "classical.pcg": "BlockPCG PCG PSDSolver",
    "classical.pivoting": "ColumnSelector LUPP Pivoting QRCP StrongRRQR",
    "core.algorithm": "replace",
    "core.errors": "ConvergenceWarning",
    "core.events": "Event monitor observed report",
    "core.repairs": "literal",
    "core.types": "MatrixLike RNGLike",
    "experiments.compare": "Comparison compare sweep",
    "experiments.progress": "progress",
    "eigen.base": "Eigensolver",
    "eigen.lobpcg": "LOBPCG",
    "eigen.shift_invert": "ShiftInvert",
    "factorizations.base": (
        "DirectPivotedQR DirectQR PivotedQRDecomposer PivotedQRResult QRDecomposer QRResult"
    ),
    "factorizations.cholesky_qr": "CQRRPT RandomizedCholeskyOrth RandomizedCholeskyQR",
    "factorizations.hqrrp": "HQRRP",
    "factorizations.sketched_qr": "RandomizedGramSchmidt SketchedQR",
    "factorizations.utv": "DirectUTV PowerURV QLP RandUTV UTVDecomposer UTVResult",
    "functions.factorizations": "qr utv",
    "functions.least_squares": "lstsq ridge_path saddle",
    "functions.leverage": "coherence leverage_scores",
    "functions.low_rank": "eigh numerical_rank pca svd",
    "functions.norms": "norm",
    "functions.quadratics": "solve_psd",
    "functions.skeletons": "column_id cur row_id",
    "functions.systems": "solve",
    "functions.traces": "diag logdet spectral_density trace",
    "leastsquares.base": "LeastSquaresResult LeastSquaresSolver PreparedLstsq",
    "leastsquares.direct": "DirectLstsq",
    "leastsquares.low_rank_ridge": "LowRankRidge",
    "leastsquares.normal": "NormalLstsq",
    "leastsquares.preconditioners": (
        "CholeskyPreconditioner PivotedQRPreconditioner Preconditioner PreconditionerGen "
        "QRPreconditioner SVDPreconditioner"
    ),
    "leastsquares.ridge_path": "RidgePath RidgePathResult",
    "leastsquares.saddle": "PreparedSaddle SPS2 SaddlePCG SaddleResult SaddleSolver",
    "leastsquares.sketch_and_precondition": "SPIR SPO1",
    "leastsquares.sketch_and_solve": "SketchAndSolve SketchAndSolveResult",
    "leastsquares.sparse": "SparseLstsq",
    "leastsquares.unpreconditioned": "IterativeLstsq",
    "lowrank.adaptive_id": "AdaptiveID",
    "lowrank.column_id": "ColumnID ColumnIDResult OSID1 PivotedID ProjectedID QBID ROCS1",
    "lowrank.cur": "CURD1 CURDecomposer CURResult SubsetCUR",
    "lowrank.evd": "DirectEVD EVDecomposer QBEVD",
    "lowrank.from_id": "IDEVD IDSVD",
    "lowrank.gram_svd": "GramSVD",
    "lowrank.krylov_evd": "KrylovEVD",
    "lowrank.krylov_svd": "KrylovSVD",
    "lowrank.nystrom": "NystromEVD",
    "lowrank.oblique": (
        "GeneralizedNystrom LowRankLU LowRankLUResult ObliqueProjector ObliqueResult"
    ),
    "lowrank.one_pass_qb": "QB3 SinglePassQB",
    "lowrank.one_pass_spectral": "SinglePassEVD SinglePassSVD",
    "lowrank.one_sided": "OneSidedSVD OneSidedSVDResult",
    "lowrank.pca": "PCAResult PrincipalComponents",
    "lowrank.power": "TSOG1 TallSketchOpGen",
    "lowrank.qb": "QB1 QB2 QBDecomposer",
    "lowrank.range_finders": "KrylovRF RF1 RangeFinder",
    "lowrank.results": "EVDResult QBResult SVDResult",
    "lowrank.rpcholesky": "RPCholesky RPCholeskyResult",
    "lowrank.streaming": "StreamingSVD",
    "lowrank.svd": "DirectSVD QBSVD SVDecomposer",
    "lowrank.two_sided_id": "RowID RowIDResult TwoSidedID TwoSidedIDResult",
    "norms.direct": "DirectNorm",
    "norms.estimate": "Estimate NormEstimator",
    "norms.frobenius": "FrobeniusNorm",
    "norms.leave_one_out": "leave_one_out_error",
    "norms.schatten": "KongValiant SchattenNorm",
    "norms.spectral": "SpectralNorm SpectralNormBound",
    "operators.base": "Operator",
    "operators.centered": "centered",
    "operators.chunked": "chunked",
    "operators.convert": "as_operator",
    "operators.counted": "CountedOperator counted",
    "operators.kernel_functions": "Laplace Matern Polynomial RBF",
    "operators.kernel_matrix": "KernelMatrix",
    "operators.scaled": "scaled",
    "operators.sketch": "SketchOp",
    "preconditioning.base": "Jacobi PSDPreconditioner",
    "preconditioning.cholesky": "ApproximateCholesky SparseCholesky",
    "preconditioning.nystrom": "NystromPreconditioner",
    "quadratics.base": "PreparedQuadratic QuadraticResult QuadraticSolver",
    "quadratics.direct": "DirectPSD",
    "quadratics.nystrom_pcg": "NystromPCG",
    "quadratics.preconditioned": "PreconditionedPSD",
    "quadratics.sketch_and_solve": "NystromSketchAndSolve SubspaceSketchAndSolve",
    "sampling.dpp": "DPP DPPSampler KDPP",
    "sampling.fast_dpp": "IntermediateDPP IntermediateKDPP SwapChainDPP",
    "sampling.leverage": "ExactLeverage LeverageEstimator SketchedLeverage",
    "sampling.lewis": "LewisWeights",
    "sampling.ridge": (
        "AdaptiveRidgeLeverage ExactRidgeLeverage NystromRidgeLeverage RecursiveRidgeLeverage "
        "RidgeLeverageEstimator"
    ),
    "sampling.subspace": (
        "LeveragePivotSelector LeverageSelector PowerLeverage SVDLeverage SubspaceLeverageEstimator"
    ),
    "sketching.base": "SketchOpGen",
    "sketching.composed": "Composed",
    "sketching.dense": "Gaussian Haar Rademacher Uniform",
    "sketching.laso": "LASO Sampling",
    "sketching.multi": "core_sketch power_sketch quadratic_sketch two_sided_sketch",
    "sketching.quality": "distortion effective_distortion",
    "sketching.saso": "SASO",
    "sketching.srft": "BlockSRFT SRFT",
    "systems.base": "LinearSolver PreparedSolve SolveResult",
    "systems.butterfly": "ButterflyFactors ButterflyLDL ButterflyLU",
    "systems.direct": "Factorization LDLFactors LUFactors",
    "systems.gmres": "RandomizedGMRES SketchedGMRES",
    "systems.pivoted": "DirectLU RandomizedLDL RandomizedLU",
    "systems.sketch_and_project": "SketchAndProject",
    "traces.base": "DiagonalEstimator DirectDiag DirectTrace TraceEstimator",
    "traces.exchangeable": "HutchinsonDiag XDiag XNysTrace XTrace",
    "traces.hutchinson": "AdaptiveHutchPP CompressAndTrace GirardHutchinson HutchPP",
    "traces.matrix_function": "matrix_function",
    "traces.quadrature": "QuadratureEstimate SpectralDensity",
    "traces.slq": "DeflatedSLQ SLQ",
    "traces.spectral_sums": "DirectLogdet DirectSpectralSum SpectralSumEstimator",
}
_HOMES = {name: f"randnla.{home}" for home, names in _NAMES.items() for name in names.split()}
_SUBMODULES = ("estimators", "plot", "tensor", "testing")

__all__ = sorted([*_HOMES, "tensor"])


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f"randnla.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'randnla' has no attribute {name!r}")
    value = getattr(_import_module(_HOMES[name]), name)
    # Whatever came with it is published too, so that a repr can be evaluated in this namespace.
    for other, home in _HOMES.items():
        if hasattr(module := _sys.modules.get(home), other):
            globals()[other] = getattr(module, other)
    return value


def _is_installed(package: str) -> bool:
    return (
        _sys.modules[package] is not None if package in _sys.modules else bool(_find_spec(package))
    )


def __dir__() -> list[str]:
    """List a module with an extra only if that is installed, since `help` loads all it lists."""
    extras = {"plot": "matplotlib", "estimators": "sklearn"}
    usable = [name for name, package in extras.items() if _is_installed(package)]
    return sorted({*__all__, *usable, "testing", "__version__"})
