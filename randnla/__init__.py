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
from randnla.core.errors import ConvergenceWarning
from randnla.functions.least_squares import lstsq, ridge_path, saddle
from randnla.functions.low_rank import svd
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
from randnla.lowrank.krylov_svd import KrylovSVD
from randnla.lowrank.power import TSOG1, TallSketchOpGen
from randnla.lowrank.qb import QB1, QB2, QBDecomposer
from randnla.lowrank.range_finders import RF1, KrylovRF, RangeFinder
from randnla.lowrank.results import QBResult, SVDResult
from randnla.lowrank.svd import QBSVD, DirectSVD, SVDecomposer
from randnla.operators.base import Operator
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
    "LASO",
    "LSMR",
    "LSQR",
    "QB1",
    "QB2",
    "QBSVD",
    "RF1",
    "SASO",
    "SPIR",
    "SPO1",
    "SPS2",
    "SRFT",
    "TSOG1",
    "BlockLSQR",
    "BlockSRFT",
    "Chebyshev",
    "CholeskyOrth",
    "CholeskyPreconditioner",
    "Composed",
    "ConvergenceWarning",
    "DirectLstsq",
    "DirectSVD",
    "Gaussian",
    "Haar",
    "HeavyBall",
    "HouseholderOrth",
    "Iterate",
    "IterativeLstsq",
    "IterativeSolver",
    "KrylovRF",
    "KrylovSVD",
    "LUStabilizer",
    "LeastSquaresResult",
    "LeastSquaresSolver",
    "LowRankRidge",
    "NormalCG",
    "NormalLstsq",
    "Operator",
    "Orth",
    "PivotedQRPreconditioner",
    "Preconditioner",
    "PreconditionerGen",
    "PreparedLstsq",
    "PreparedSaddle",
    "QBDecomposer",
    "QBResult",
    "QRPreconditioner",
    "Rademacher",
    "RangeFinder",
    "RidgePath",
    "RidgePathResult",
    "SVDPreconditioner",
    "SVDResult",
    "SVDecomposer",
    "SaddlePCG",
    "SaddleResult",
    "SaddleSolver",
    "Sampling",
    "SketchAndSolve",
    "SketchAndSolveResult",
    "SketchOp",
    "SketchOpGen",
    "Stabilizer",
    "TallSketchOpGen",
    "Uniform",
    "as_operator",
    "core_sketch",
    "distortion",
    "effective_distortion",
    "lstsq",
    "power_sketch",
    "quadratic_sketch",
    "ridge_path",
    "saddle",
    "scaled",
    "svd",
    "two_sided_sketch",
]
