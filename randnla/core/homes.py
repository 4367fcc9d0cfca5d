"""Where each public name is defined. Its class says that it is in `randnla`, and so do pickles."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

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
    "classical.pcg": "BlockPCG PCG",
    "classical.pivoted_qr": "PivotedQRDecomposer PivotedQRResult",
    "classical.pivoting": "ColumnSelector LUPP Pivoting QRCP StrongRRQR",
    "classical.semidefinite": "PSDSolver",
    "core.algorithm": "replace",
    "core.errors": "ConvergenceWarning",
    "core.events": "Event monitor observed report",
    "core.remote": "RemoteBlock",
    "core.repairs": "literal",
    "core.types": "MatrixLike RNGLike",
    "experiments.compare": "compare sweep",
    "experiments.table": "Comparison",
    "experiments.progress": "progress",
    "eigen.base": "Eigensolver",
    "eigen.lobpcg": "LOBPCG",
    "eigen.shift_invert": "ShiftInvert",
    "factorizations.base": "DirectPivotedQR DirectQR QRDecomposer QRResult",
    "factorizations.cholesky_qr": "CQRRPT RandomizedCholeskyOrth RandomizedCholeskyQR",
    "factorizations.hqrrp": "HQRRP",
    "factorizations.sketched_qr": "RandomizedGramSchmidt SketchedQR",
    "factorizations.utv": "DirectUTV PowerURV QLP RandUTV UTVDecomposer UTVResult",
    "functions.factorizations": "qr utv",
    "functions.least_squares": "lstsq lstsq_covariance ridge_path saddle",
    "functions.leverage": "coherence leverage_scores",
    "functions.low_rank": "eigh numerical_rank pca svd",
    "functions.norms": "cond norm",
    "functions.planning": "Explanation PlanStep explain",
    "functions.quadratics": "solve_psd",
    "functions.skeletons": "column_id cur row_id",
    "functions.systems": "solve",
    "functions.traces": "diag logdet spectral_density trace",
    "leastsquares.base": "LeastSquaresResult LeastSquaresSolver PreparedLstsq",
    "leastsquares.drivers.direct": "DirectLstsq",
    "leastsquares.drivers.low_rank_ridge": "LowRankRidge",
    "leastsquares.drivers.normal": "NormalLstsq",
    "leastsquares.factoring.preconditioners": (
        "CholeskyPreconditioner PivotedQRPreconditioner Preconditioner PreconditionerGen "
        "QRPreconditioner SVDPreconditioner"
    ),
    "leastsquares.drivers.ridge_path": "RidgePath RidgePathResult",
    "leastsquares.drivers.saddle": "PreparedSaddle SPS2 SaddlePCG SaddleResult SaddleSolver",
    "leastsquares.drivers.sketch_and_precondition": "SPIR SPO1",
    "leastsquares.drivers.sketch_and_solve": "SketchAndSolve SketchAndSolveResult",
    "leastsquares.drivers.sparse": "SparseLstsq",
    "leastsquares.drivers.unpreconditioned": "IterativeLstsq",
    "lowrank.skeleton.adaptive_id": "AdaptiveID",
    "lowrank.skeleton.column_id": "ColumnID ColumnIDResult OSID1 PivotedID ProjectedID QBID ROCS1",
    "lowrank.skeleton.cur": "CURD1 CURDecomposer CURResult SubsetCUR",
    "lowrank.spectral.evd": "DirectEVD EVDecomposer QBEVD",
    "lowrank.skeleton.from_id": "IDEVD IDSVD",
    "lowrank.principal.gram_svd": "GramSVD",
    "lowrank.krylov.evd": "KrylovEVD",
    "lowrank.krylov.svd": "KrylovSVD",
    "lowrank.spectral.nystrom": "NystromEVD",
    "lowrank.one_pass.oblique": (
        "GeneralizedNystrom LowRankLU LowRankLUResult ObliqueProjector ObliqueResult"
    ),
    "lowrank.one_pass.qb": "QB3 SinglePassQB",
    "lowrank.one_pass.spectral": "SinglePassEVD SinglePassSVD",
    "lowrank.one_pass.one_sided": "OneSidedSVD OneSidedSVDResult",
    "lowrank.principal.pca": "PCAResult PrincipalComponents",
    "lowrank.qb.power": "TSOG1 TallSketchOpGen",
    "lowrank.qb.decomposers": "QB1 QB2 QBDecomposer",
    "lowrank.qb.range_finders": "KrylovRF RF1 RangeFinder",
    "lowrank.results": "EVDResult QBResult SVDResult",
    "lowrank.spectral.rpcholesky": "RPCholesky RPCholeskyResult",
    "lowrank.one_pass.streaming": "StreamingSVD",
    "lowrank.spectral.svd": "DirectSVD QBSVD SVDecomposer",
    "lowrank.skeleton.two_sided_id": "RowID RowIDResult TwoSidedID TwoSidedIDResult",
    "norms.direct": "DirectNorm",
    "norms.estimate": "Estimate NormEstimator",
    "norms.frobenius": "FrobeniusNorm",
    "norms.leave_one_out": "leave_one_out_error",
    "norms.schatten": "KongValiant SchattenNorm",
    "norms.spectral": "SpectralNorm SpectralNormBound",
    "operators.base": "Operator",
    "operators.views.centered": "centered",
    "operators.storage.device.operator": "on_device",
    "operators.convert": "as_operator chunked",
    "operators.views.counted": "CountedOperator counted",
    "operators.storage.kernel_functions": "Laplace Matern Polynomial RBF",
    "operators.storage.kernel_matrix": "KernelMatrix",
    "operators.views.scaled": "scaled",
    "operators.medium": "Medium",
    "operators.passes": "RowPass",
    "operators.sketch": "SketchOp",
    "preconditioning.base": "Jacobi PSDPreconditioner",
    "preconditioning.cholesky": "ApproximateCholesky SparseCholesky",
    "preconditioning.nystrom": "NystromPreconditioner",
    "quadratics.base": "PreparedQuadratic QuadraticResult QuadraticSolver",
    "quadratics.direct": "DirectPSD",
    "quadratics.krill": "KRILL",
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
    "systems.condition": "ConditionNumber",
    "systems.direct": "Factorization LDLFactors LUFactors",
    "systems.gmres": "RandomizedGMRES SketchedGMRES",
    "systems.pivoted": "DirectLU RandomizedLDL RandomizedLU",
    "systems.sketch_and_project": "SketchAndProject",
    "traces.base": "DiagonalEstimator DirectDiag DirectTrace TraceEstimator",
    "traces.compression": "CompressAndTrace",
    "traces.exchangeable": "HutchinsonDiag XDiag XNysTrace XTrace",
    "traces.hutchinson": "AdaptiveHutchPP GirardHutchinson HutchPP",
    "traces.matrix_function": "matrix_function",
    "traces.quadrature": "QuadratureEstimate SpectralDensity",
    "traces.slq": "DeflatedSLQ SLQ",
    "traces.spectral_sums": "DirectLogdet DirectSpectralSum SpectralSumEstimator",
}
HOMES = {name: f"randnla.{home}" for home, names in _NAMES.items() for name in names.split()}


def public(cls: Class) -> Class:
    """Give a class that is listed above its public module: a decorator, and safe on any class."""
    if HOMES.get(cls.__name__) == cls.__module__:
        cls.__module__ = "randnla"
    return cls


def publish_all(namespace: dict[str, object], names: list[str]) -> None:
    """Do the same for the classes of a public subpackage, given its globals and its names."""
    for name in names:
        cls = namespace[name]
        if isinstance(cls, type):
            cls.__module__ = str(namespace["__name__"])
