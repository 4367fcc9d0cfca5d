# What `__init__.py` loads on demand, for type checkers and editors.

from randnla import estimators as estimators
from randnla import plot as plot
from randnla import tensor
from randnla import testing as testing
from randnla.applications.dmd import DMD, DMDResult
from randnla.applications.nmf import NMF, NMFResult
from randnla.applications.sparse_pca import SparsePCA, SparsePCAResult
from randnla.classical.block_lsqr import BlockLSQR
from randnla.classical.cgls import CGLS
from randnla.classical.iterative import Iterate, IterativeSolver
from randnla.classical.lsmr import LSMR
from randnla.classical.lsqr import LSQR
from randnla.classical.momentum import Chebyshev, HeavyBall
from randnla.classical.normal_cg import NormalCG
from randnla.classical.orthogonalization import (
    CholeskyOrth,
    HouseholderOrth,
    LUStabilizer,
    Orth,
    Stabilizer,
)
from randnla.classical.pcg import PCG, BlockPCG
from randnla.classical.pivoted_qr import PivotedQRDecomposer, PivotedQRResult
from randnla.classical.pivoting import LUPP, QRCP, ColumnSelector, Pivoting, StrongRRQR
from randnla.classical.semidefinite import PSDSolver
from randnla.core.algorithm import replace
from randnla.core.errors import ConvergenceWarning
from randnla.core.events import Event, monitor, observed, report
from randnla.core.remote import RemoteBlock
from randnla.core.repairs import literal
from randnla.core.types import MatrixLike, RNGLike
from randnla.eigen.base import Eigensolver
from randnla.eigen.lobpcg import LOBPCG
from randnla.eigen.shift_invert import ShiftInvert
from randnla.experiments.compare import compare, sweep
from randnla.experiments.progress import progress
from randnla.experiments.table import Comparison
from randnla.factorizations.base import DirectPivotedQR, DirectQR, QRDecomposer, QRResult
from randnla.factorizations.cholesky_qr import CQRRPT, RandomizedCholeskyOrth, RandomizedCholeskyQR
from randnla.factorizations.hqrrp import HQRRP
from randnla.factorizations.sketched_qr import RandomizedGramSchmidt, SketchedQR
from randnla.factorizations.utv import QLP, DirectUTV, PowerURV, RandUTV, UTVDecomposer, UTVResult
from randnla.functions.factorizations import qr, utv
from randnla.functions.least_squares import lstsq, lstsq_covariance, ridge_path, saddle
from randnla.functions.leverage import coherence, leverage_scores
from randnla.functions.low_rank import eigh, numerical_rank, pca, svd
from randnla.functions.norms import cond, norm
from randnla.functions.planning import Explanation, PlanStep, explain
from randnla.functions.quadratics import solve_psd
from randnla.functions.skeletons import column_id, cur, row_id
from randnla.functions.systems import solve
from randnla.functions.traces import diag, logdet, spectral_density, trace
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, PreparedLstsq
from randnla.leastsquares.drivers.direct import DirectLstsq
from randnla.leastsquares.drivers.low_rank_ridge import LowRankRidge
from randnla.leastsquares.drivers.normal import NormalLstsq
from randnla.leastsquares.drivers.ridge_path import RidgePath, RidgePathResult
from randnla.leastsquares.drivers.saddle import (
    SPS2,
    PreparedSaddle,
    SaddlePCG,
    SaddleResult,
    SaddleSolver,
)
from randnla.leastsquares.drivers.sketch_and_precondition import SPIR, SPO1
from randnla.leastsquares.drivers.sketch_and_solve import SketchAndSolve, SketchAndSolveResult
from randnla.leastsquares.drivers.sparse import SparseLstsq
from randnla.leastsquares.drivers.unpreconditioned import IterativeLstsq
from randnla.leastsquares.factoring.preconditioners import (
    CholeskyPreconditioner,
    PivotedQRPreconditioner,
    Preconditioner,
    PreconditionerGen,
    QRPreconditioner,
    SVDPreconditioner,
)
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.one_pass.oblique import (
    GeneralizedNystrom,
    LowRankLU,
    LowRankLUResult,
    ObliqueProjector,
    ObliqueResult,
)
from randnla.lowrank.one_pass.one_sided import OneSidedSVD, OneSidedSVDResult
from randnla.lowrank.one_pass.qb import QB3, SinglePassQB
from randnla.lowrank.one_pass.spectral import SinglePassEVD, SinglePassSVD
from randnla.lowrank.one_pass.streaming import StreamingSVD
from randnla.lowrank.principal.gram_svd import GramSVD
from randnla.lowrank.principal.pca import PCAResult, PrincipalComponents
from randnla.lowrank.qb.decomposers import QB1, QB2, QBDecomposer
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen
from randnla.lowrank.qb.range_finders import RF1, KrylovRF, RangeFinder
from randnla.lowrank.results import EVDResult, QBResult, SVDResult
from randnla.lowrank.skeleton.adaptive_id import AdaptiveID
from randnla.lowrank.skeleton.column_id import (
    OSID1,
    QBID,
    ROCS1,
    ColumnID,
    ColumnIDResult,
    PivotedID,
    ProjectedID,
)
from randnla.lowrank.skeleton.cur import CURD1, CURDecomposer, CURResult, SubsetCUR
from randnla.lowrank.skeleton.from_id import IDEVD, IDSVD
from randnla.lowrank.skeleton.two_sided_id import RowID, RowIDResult, TwoSidedID, TwoSidedIDResult
from randnla.lowrank.spectral.evd import QBEVD, DirectEVD, EVDecomposer
from randnla.lowrank.spectral.nystrom import NystromEVD
from randnla.lowrank.spectral.rpcholesky import RPCholesky, RPCholeskyResult
from randnla.lowrank.spectral.svd import QBSVD, DirectSVD, SVDecomposer
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.leave_one_out import leave_one_out_error
from randnla.norms.schatten import KongValiant, SchattenNorm
from randnla.norms.spectral import SpectralNorm, SpectralNormBound
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator, chunked
from randnla.operators.medium import Medium
from randnla.operators.passes import RowPass
from randnla.operators.sketch import SketchOp
from randnla.operators.storage.device.operator import on_device
from randnla.operators.storage.kernel_functions import RBF, Laplace, Matern, Polynomial
from randnla.operators.storage.kernel_matrix import KernelMatrix
from randnla.operators.views.centered import centered
from randnla.operators.views.counted import CountedOperator, counted
from randnla.operators.views.scaled import scaled
from randnla.preconditioning.base import Jacobi, PSDPreconditioner
from randnla.preconditioning.cholesky import ApproximateCholesky, SparseCholesky
from randnla.preconditioning.nystrom import NystromPreconditioner
from randnla.quadratics.base import PreparedQuadratic, QuadraticResult, QuadraticSolver
from randnla.quadratics.direct import DirectPSD
from randnla.quadratics.krill import KRILL
from randnla.quadratics.nystrom_pcg import NystromPCG
from randnla.quadratics.preconditioned import PreconditionedPSD
from randnla.quadratics.sketch_and_solve import NystromSketchAndSolve, SubspaceSketchAndSolve
from randnla.sampling.dpp import DPP, KDPP, DPPSampler
from randnla.sampling.fast_dpp import IntermediateDPP, IntermediateKDPP, SwapChainDPP
from randnla.sampling.leverage import ExactLeverage, LeverageEstimator, SketchedLeverage
from randnla.sampling.lewis import LewisWeights
from randnla.sampling.ridge import (
    AdaptiveRidgeLeverage,
    ExactRidgeLeverage,
    NystromRidgeLeverage,
    RecursiveRidgeLeverage,
    RidgeLeverageEstimator,
)
from randnla.sampling.subspace import (
    LeveragePivotSelector,
    LeverageSelector,
    PowerLeverage,
    SubspaceLeverageEstimator,
    SVDLeverage,
)
from randnla.sketching.base import SketchOpGen
from randnla.sketching.composed import Composed
from randnla.sketching.dense import Gaussian, Haar, Rademacher, Uniform
from randnla.sketching.laso import LASO, Sampling
from randnla.sketching.multi import core_sketch, power_sketch, quadratic_sketch, two_sided_sketch
from randnla.sketching.quality import distortion, effective_distortion
from randnla.sketching.saso import SASO
from randnla.sketching.srft import SRFT, BlockSRFT
from randnla.systems.base import LinearSolver, PreparedSolve, SolveResult
from randnla.systems.butterfly import ButterflyFactors, ButterflyLDL, ButterflyLU
from randnla.systems.condition import ConditionNumber
from randnla.systems.direct import Factorization, LDLFactors, LUFactors
from randnla.systems.gmres import RandomizedGMRES, SketchedGMRES
from randnla.systems.pivoted import DirectLU, RandomizedLDL, RandomizedLU
from randnla.systems.sketch_and_project import SketchAndProject
from randnla.traces.base import DiagonalEstimator, DirectDiag, DirectTrace, TraceEstimator
from randnla.traces.compression import CompressAndTrace
from randnla.traces.exchangeable import HutchinsonDiag, XDiag, XNysTrace, XTrace
from randnla.traces.hutchinson import AdaptiveHutchPP, GirardHutchinson, HutchPP
from randnla.traces.matrix_function import matrix_function
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity
from randnla.traces.slq import SLQ, DeflatedSLQ
from randnla.traces.spectral_sums import DirectLogdet, DirectSpectralSum, SpectralSumEstimator

__version__: str

__all__ = [
    "CGLS",
    "CQRRPT",
    "CURD1",
    "DMD",
    "DPP",
    "HQRRP",
    "IDEVD",
    "IDSVD",
    "KDPP",
    "KRILL",
    "LASO",
    "LOBPCG",
    "LSMR",
    "LSQR",
    "LUPP",
    "NMF",
    "OSID1",
    "PCG",
    "QB1",
    "QB2",
    "QB3",
    "QBEVD",
    "QBID",
    "QBSVD",
    "QLP",
    "QRCP",
    "RBF",
    "RF1",
    "ROCS1",
    "SASO",
    "SLQ",
    "SPIR",
    "SPO1",
    "SPS2",
    "SRFT",
    "TSOG1",
    "AdaptiveHutchPP",
    "AdaptiveID",
    "AdaptiveRidgeLeverage",
    "ApproximateCholesky",
    "BlockLSQR",
    "BlockPCG",
    "BlockSRFT",
    "ButterflyFactors",
    "ButterflyLDL",
    "ButterflyLU",
    "CURDecomposer",
    "CURResult",
    "Chebyshev",
    "CholeskyOrth",
    "CholeskyPreconditioner",
    "ColumnID",
    "ColumnIDResult",
    "ColumnSelector",
    "Comparison",
    "Composed",
    "CompressAndTrace",
    "ConditionNumber",
    "ConvergenceWarning",
    "CountedOperator",
    "DMDResult",
    "DPPSampler",
    "DeflatedSLQ",
    "DiagonalEstimator",
    "DirectDiag",
    "DirectEVD",
    "DirectLU",
    "DirectLogdet",
    "DirectLstsq",
    "DirectNorm",
    "DirectPSD",
    "DirectPivotedQR",
    "DirectQR",
    "DirectSVD",
    "DirectSpectralSum",
    "DirectTrace",
    "DirectUTV",
    "EVDResult",
    "EVDecomposer",
    "Eigensolver",
    "Estimate",
    "Event",
    "ExactLeverage",
    "ExactRidgeLeverage",
    "Explanation",
    "Factorization",
    "FrobeniusNorm",
    "Gaussian",
    "GeneralizedNystrom",
    "GirardHutchinson",
    "GramSVD",
    "Haar",
    "HeavyBall",
    "HouseholderOrth",
    "HutchPP",
    "HutchinsonDiag",
    "IntermediateDPP",
    "IntermediateKDPP",
    "Iterate",
    "IterativeLstsq",
    "IterativeSolver",
    "Jacobi",
    "KernelMatrix",
    "KongValiant",
    "KrylovEVD",
    "KrylovRF",
    "KrylovSVD",
    "LDLFactors",
    "LUFactors",
    "LUStabilizer",
    "Laplace",
    "LeastSquaresResult",
    "LeastSquaresSolver",
    "LeverageEstimator",
    "LeveragePivotSelector",
    "LeverageSelector",
    "LewisWeights",
    "LinearSolver",
    "LowRankLU",
    "LowRankLUResult",
    "LowRankRidge",
    "Matern",
    "MatrixLike",
    "Medium",
    "NMFResult",
    "NormEstimator",
    "NormalCG",
    "NormalLstsq",
    "NystromEVD",
    "NystromPCG",
    "NystromPreconditioner",
    "NystromRidgeLeverage",
    "NystromSketchAndSolve",
    "ObliqueProjector",
    "ObliqueResult",
    "OneSidedSVD",
    "OneSidedSVDResult",
    "Operator",
    "Orth",
    "PCAResult",
    "PSDPreconditioner",
    "PSDSolver",
    "PivotedID",
    "PivotedQRDecomposer",
    "PivotedQRPreconditioner",
    "PivotedQRResult",
    "Pivoting",
    "PlanStep",
    "Polynomial",
    "PowerLeverage",
    "PowerURV",
    "PreconditionedPSD",
    "Preconditioner",
    "PreconditionerGen",
    "PreparedLstsq",
    "PreparedQuadratic",
    "PreparedSaddle",
    "PreparedSolve",
    "PrincipalComponents",
    "ProjectedID",
    "QBDecomposer",
    "QBResult",
    "QRDecomposer",
    "QRPreconditioner",
    "QRResult",
    "QuadraticResult",
    "QuadraticSolver",
    "QuadratureEstimate",
    "RNGLike",
    "RPCholesky",
    "RPCholeskyResult",
    "Rademacher",
    "RandUTV",
    "RandomizedCholeskyOrth",
    "RandomizedCholeskyQR",
    "RandomizedGMRES",
    "RandomizedGramSchmidt",
    "RandomizedLDL",
    "RandomizedLU",
    "RangeFinder",
    "RecursiveRidgeLeverage",
    "RemoteBlock",
    "RidgeLeverageEstimator",
    "RidgePath",
    "RidgePathResult",
    "RowID",
    "RowIDResult",
    "RowPass",
    "SVDLeverage",
    "SVDPreconditioner",
    "SVDResult",
    "SVDecomposer",
    "SaddlePCG",
    "SaddleResult",
    "SaddleSolver",
    "Sampling",
    "SchattenNorm",
    "ShiftInvert",
    "SinglePassEVD",
    "SinglePassQB",
    "SinglePassSVD",
    "SketchAndProject",
    "SketchAndSolve",
    "SketchAndSolveResult",
    "SketchOp",
    "SketchOpGen",
    "SketchedGMRES",
    "SketchedLeverage",
    "SketchedQR",
    "SolveResult",
    "SparseCholesky",
    "SparseLstsq",
    "SparsePCA",
    "SparsePCAResult",
    "SpectralDensity",
    "SpectralNorm",
    "SpectralNormBound",
    "SpectralSumEstimator",
    "Stabilizer",
    "StreamingSVD",
    "StrongRRQR",
    "SubsetCUR",
    "SubspaceLeverageEstimator",
    "SubspaceSketchAndSolve",
    "SwapChainDPP",
    "TallSketchOpGen",
    "TraceEstimator",
    "TwoSidedID",
    "TwoSidedIDResult",
    "UTVDecomposer",
    "UTVResult",
    "Uniform",
    "XDiag",
    "XNysTrace",
    "XTrace",
    "as_operator",
    "centered",
    "chunked",
    "coherence",
    "column_id",
    "compare",
    "cond",
    "core_sketch",
    "counted",
    "cur",
    "diag",
    "distortion",
    "effective_distortion",
    "eigh",
    "explain",
    "leave_one_out_error",
    "leverage_scores",
    "literal",
    "logdet",
    "lstsq",
    "lstsq_covariance",
    "matrix_function",
    "monitor",
    "norm",
    "numerical_rank",
    "observed",
    "on_device",
    "pca",
    "power_sketch",
    "progress",
    "qr",
    "quadratic_sketch",
    "replace",
    "report",
    "ridge_path",
    "row_id",
    "saddle",
    "scaled",
    "solve",
    "solve_psd",
    "spectral_density",
    "svd",
    "sweep",
    "tensor",
    "trace",
    "two_sided_sketch",
    "utv",
]
