"""Randomized numerical linear algebra.

Call a function, such as `lstsq` or `svd`, for an answer; or compose algorithm objects, such as
``QBSVD(qb=QB2(rf=RF1(tsog=TSOG1(p=2))))``, for a pipeline that does exactly what it spells.

"Murray et al. (2023)" in any docstring is *Randomized Numerical Linear Algebra: A Perspective on
the Field With an Eye to Software*, arXiv:2302.11474v2, also called "the monograph".
"""

from randnla.classical.iterative import Iterate, IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.classical.normal_cg import NormalCG
from randnla.classical.orthogonalization import CholeskyOrth, HouseholderOrth, LUStabilizer, Orth, Stabilizer
from randnla.core.errors import ConvergenceWarning
from randnla.functions.least_squares import lstsq
from randnla.functions.low_rank import svd
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.direct import DirectLstsq
from randnla.leastsquares.preconditioners import Preconditioner, PreconditionerGen, QRPreconditioner, SVDPreconditioner
from randnla.leastsquares.sketch_and_precondition import SPIR, SPO1
from randnla.leastsquares.unpreconditioned import IterativeLstsq
from randnla.lowrank.krylov_svd import KrylovSVD
from randnla.lowrank.power import TSOG1, TallSketchOpGen
from randnla.lowrank.qb import QB1, QB2, QBDecomposer
from randnla.lowrank.range_finders import RF1, KrylovRF, RangeFinder
from randnla.lowrank.results import QBResult, SVDResult
from randnla.lowrank.svd import QBSVD, DirectSVD, SVDecomposer
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import SketchOpGen
from randnla.sketching.dense import Gaussian
from randnla.sketching.saso import SASO

__version__ = "0.1.0"

__all__ = [
    "CholeskyOrth",
    "ConvergenceWarning",
    "DirectLstsq",
    "DirectSVD",
    "Gaussian",
    "HouseholderOrth",
    "Iterate",
    "IterativeLstsq",
    "IterativeSolver",
    "KrylovRF",
    "KrylovSVD",
    "LSQR",
    "LUStabilizer",
    "LeastSquaresResult",
    "LeastSquaresSolver",
    "NormalCG",
    "Operator",
    "Orth",
    "Preconditioner",
    "PreconditionerGen",
    "QB1",
    "QB2",
    "QBDecomposer",
    "QBResult",
    "QBSVD",
    "QRPreconditioner",
    "RF1",
    "RangeFinder",
    "SASO",
    "SPIR",
    "SPO1",
    "SVDPreconditioner",
    "SVDResult",
    "SVDecomposer",
    "SketchOp",
    "SketchOpGen",
    "Stabilizer",
    "TSOG1",
    "TallSketchOpGen",
    "as_operator",
    "lstsq",
    "svd",
]
