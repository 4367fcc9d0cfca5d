"""Randomized numerical linear algebra.

Call a function, such as `lstsq` or `svd`, for an answer; or compose algorithm objects, such as
``QBSVD(qb=QB2(rf=RF1(tsog=TSOG1(p=2))))``, for a pipeline that does exactly what it spells.

"Murray et al. (2023)" in any docstring is *Randomized Numerical Linear Algebra: A Perspective on
the Field With an Eye to Software*, arXiv:2302.11474v2, also called "the monograph".
"""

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
from randnla.classical.pivoting import LUPP, QRCP, ColumnSelector, Pivoting, StrongRRQR
from randnla.core.errors import ConvergenceWarning
from randnla.functions.least_squares import lstsq, ridge_path, saddle
from randnla.functions.low_rank import eigh, numerical_rank, pca, svd
from randnla.functions.norms import norm
from randnla.functions.skeletons import column_id, cur, row_id
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, PreparedLstsq
from randnla.leastsquares.direct import DirectLstsq
from randnla.leastsquares.low_rank_ridge import LowRankRidge
from randnla.leastsquares.normal import NormalLstsq
from randnla.leastsquares.preconditioners import (
    CholeskyPreconditioner,
    PivotedQRPreconditioner,
    Preconditioner,
    PreconditionerGen,
    QRPreconditioner,
    SVDPreconditioner,
)
from randnla.leastsquares.ridge_path import RidgePath, RidgePathResult
from randnla.leastsquares.saddle import SPS2, PreparedSaddle, SaddlePCG, SaddleResult, SaddleSolver
from randnla.leastsquares.sketch_and_precondition import SPIR, SPO1
from randnla.leastsquares.sketch_and_solve import SketchAndSolve, SketchAndSolveResult
from randnla.leastsquares.unpreconditioned import IterativeLstsq
from randnla.lowrank.adaptive_id import AdaptiveID
from randnla.lowrank.column_id import (
    OSID1,
    QBID,
    ROCS1,
    ColumnID,
    ColumnIDResult,
    PivotedID,
    ProjectedID,
)
from randnla.lowrank.cur import CURD1, CURDecomposer, CURResult, SubsetCUR
from randnla.lowrank.evd import QBEVD, DirectEVD, EVDecomposer
from randnla.lowrank.from_id import IDEVD, IDSVD
from randnla.lowrank.krylov_evd import KrylovEVD
from randnla.lowrank.krylov_svd import KrylovSVD
from randnla.lowrank.nystrom import NystromEVD
from randnla.lowrank.oblique import (
    GeneralizedNystrom,
    LowRankLU,
    LowRankLUResult,
    ObliqueProjector,
    ObliqueResult,
)
from randnla.lowrank.one_pass_qb import QB3, SinglePassQB
from randnla.lowrank.one_pass_spectral import SinglePassEVD, SinglePassSVD
from randnla.lowrank.one_sided import OneSidedSVD, OneSidedSVDResult
from randnla.lowrank.pca import PCAResult, PrincipalComponents
from randnla.lowrank.power import TSOG1, TallSketchOpGen
from randnla.lowrank.qb import QB1, QB2, QBDecomposer
from randnla.lowrank.range_finders import RF1, KrylovRF, RangeFinder
from randnla.lowrank.results import EVDResult, QBResult, SVDResult
from randnla.lowrank.svd import QBSVD, DirectSVD, SVDecomposer
from randnla.lowrank.two_sided_id import RowID, RowIDResult, TwoSidedID, TwoSidedIDResult
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.leave_one_out import leave_one_out_error
from randnla.norms.schatten import KongValiant, SchattenNorm
from randnla.norms.spectral import SpectralNorm, SpectralNormBound
from randnla.operators.base import Operator
from randnla.operators.centered import centered
from randnla.operators.convert import as_operator
from randnla.operators.scaled import scaled
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import SketchOpGen
from randnla.sketching.composed import Composed
from randnla.sketching.dense import Gaussian, Haar, Rademacher, Uniform
from randnla.sketching.laso import LASO, Sampling
from randnla.sketching.multi import core_sketch, power_sketch, quadratic_sketch, two_sided_sketch
from randnla.sketching.quality import distortion, effective_distortion
from randnla.sketching.saso import SASO
from randnla.sketching.srft import SRFT, BlockSRFT

__version__ = "0.1.0"

__all__ = [
    "CGLS",
    "CURD1",
    "IDEVD",
    "IDSVD",
    "LASO",
    "LSMR",
    "LSQR",
    "LUPP",
    "OSID1",
    "QB1",
    "QB2",
    "QB3",
    "QBEVD",
    "QBID",
    "QBSVD",
    "QRCP",
    "RF1",
    "ROCS1",
    "SASO",
    "SPIR",
    "SPO1",
    "SPS2",
    "SRFT",
    "TSOG1",
    "AdaptiveID",
    "BlockLSQR",
    "BlockSRFT",
    "CURDecomposer",
    "CURResult",
    "Chebyshev",
    "CholeskyOrth",
    "CholeskyPreconditioner",
    "ColumnID",
    "ColumnIDResult",
    "ColumnSelector",
    "Composed",
    "ConvergenceWarning",
    "DirectEVD",
    "DirectLstsq",
    "DirectNorm",
    "DirectSVD",
    "EVDResult",
    "EVDecomposer",
    "Estimate",
    "FrobeniusNorm",
    "Gaussian",
    "GeneralizedNystrom",
    "Haar",
    "HeavyBall",
    "HouseholderOrth",
    "Iterate",
    "IterativeLstsq",
    "IterativeSolver",
    "KongValiant",
    "KrylovEVD",
    "KrylovRF",
    "KrylovSVD",
    "LUStabilizer",
    "LeastSquaresResult",
    "LeastSquaresSolver",
    "LowRankLU",
    "LowRankLUResult",
    "LowRankRidge",
    "NormEstimator",
    "NormalCG",
    "NormalLstsq",
    "NystromEVD",
    "ObliqueProjector",
    "ObliqueResult",
    "OneSidedSVD",
    "OneSidedSVDResult",
    "Operator",
    "Orth",
    "PCAResult",
    "PivotedID",
    "PivotedQRPreconditioner",
    "Pivoting",
    "Preconditioner",
    "PreconditionerGen",
    "PreparedLstsq",
    "PreparedSaddle",
    "PrincipalComponents",
    "ProjectedID",
    "QBDecomposer",
    "QBResult",
    "QRPreconditioner",
    "Rademacher",
    "RangeFinder",
    "RidgePath",
    "RidgePathResult",
    "RowID",
    "RowIDResult",
    "SVDPreconditioner",
    "SVDResult",
    "SVDecomposer",
    "SaddlePCG",
    "SaddleResult",
    "SaddleSolver",
    "Sampling",
    "SchattenNorm",
    "SinglePassEVD",
    "SinglePassQB",
    "SinglePassSVD",
    "SketchAndSolve",
    "SketchAndSolveResult",
    "SketchOp",
    "SketchOpGen",
    "SpectralNorm",
    "SpectralNormBound",
    "Stabilizer",
    "StrongRRQR",
    "SubsetCUR",
    "TallSketchOpGen",
    "TwoSidedID",
    "TwoSidedIDResult",
    "Uniform",
    "as_operator",
    "centered",
    "column_id",
    "core_sketch",
    "cur",
    "distortion",
    "effective_distortion",
    "eigh",
    "leave_one_out_error",
    "lstsq",
    "norm",
    "numerical_rank",
    "pca",
    "power_sketch",
    "quadratic_sketch",
    "ridge_path",
    "row_id",
    "saddle",
    "scaled",
    "svd",
    "two_sided_sketch",
]
