"""Every public algorithm, by the kind of problem that it solves."""

from dataclasses import dataclass, field

import numpy as np

import randnla as rn
from tests.contract.factorization_kinds import QR, UTV, HermitianSystem, PivotedQR, System
from tests.contract.kinds import (
    Basis,
    Consistent,
    Distortion,
    Iterative,
    Kind,
    LeastSquares,
    MultiSketch,
    Preconditioning,
    Ridge,
    Saddle,
    Sketching,
)
from tests.contract.low_rank_kinds import (
    CUR,
    EVD,
    PCA,
    QB,
    SVD,
    ColumnID,
    LeaveOneOut,
    Norm,
    NumericalRank,
    Oblique,
    OneSided,
    Range,
    RowID,
    RowSketch,
    Selection,
    TwoSidedID,
)
from tests.contract.sampling_kinds import (
    Coherence,
    Leverage,
    Lewis,
    PointProcess,
    PSDIteration,
    Quadratic,
    RidgeLeverage,
    RoughQuadratic,
    SubspaceLeverage,
)


@dataclass(frozen=True)
class Row:
    """`waived` maps a line of the contract to words of the docstring that give the reason."""

    algorithm: object
    kind: Kind
    waived: dict = field(default_factory=dict)

    @property
    def name(self):
        return getattr(self.algorithm, "__name__", type(self.algorithm).__name__)

    def keeps(self, line):
        return line not in self.waived and line not in self.kind.waived


FULL_FACTORISATION = {"no copy": "A full factorisation"}
SAMPLES = {"every entry": "only for the entries that it reads"}
ALWAYS_TO_ROUNDING = {"tol": "until each solution is backward stable"}

TABLE = [
    Row(rn.Gaussian(), Sketching()),
    Row(rn.SASO(), Sketching()),
    Row(rn.Rademacher(), Sketching()),
    Row(rn.Uniform(), Sketching()),
    Row(rn.Haar(), Sketching()),
    Row(rn.SRFT(), Sketching()),
    Row(rn.BlockSRFT(transform="hadamard"), Sketching()),
    Row(rn.Composed(), Sketching()),
    Row(rn.LASO(), Sketching(), SAMPLES),
    Row(rn.Sampling(), Sketching(), SAMPLES),
    Row(rn.power_sketch, MultiSketch(["right"])),
    Row(rn.quadratic_sketch, MultiSketch(["right"])),
    Row(rn.two_sided_sketch, MultiSketch(["right", "left"])),
    Row(rn.core_sketch, MultiSketch(["right", "left", "left", "right"])),
    Row(rn.distortion, Distortion(1.0), FULL_FACTORISATION),
    Row(rn.effective_distortion, Distortion(0.0), FULL_FACTORISATION),
    Row(rn.HouseholderOrth(), Basis()),
    Row(rn.CholeskyOrth(), Basis()),
    Row(rn.LUStabilizer(), Basis()),
    Row(rn.LSQR(), Iterative()),
    Row(rn.NormalCG(), Iterative()),
    Row(rn.LSMR(), Iterative()),
    Row(rn.CGLS(), Iterative()),
    Row(rn.Chebyshev(), Iterative()),
    Row(rn.HeavyBall(), Iterative()),
    Row(rn.BlockLSQR(), Iterative()),
    Row(rn.CholeskyPreconditioner(), Preconditioning()),
    Row(rn.PivotedQRPreconditioner(), Preconditioning()),
    Row(rn.QRPreconditioner(), Preconditioning()),
    Row(rn.SVDPreconditioner(), Preconditioning()),
    Row(rn.SPO1(), LeastSquares()),
    Row(rn.SPIR(), LeastSquares()),
    Row(rn.IterativeLstsq(), LeastSquares(), {"workspace": "holds only a few vectors"}),
    Row(rn.DirectLstsq(), LeastSquares(), FULL_FACTORISATION),
    Row(
        rn.lstsq,
        LeastSquares(),
        {"workspace": "where not even a square factor fits", "wide": "copies if they are wide"},
    ),
    Row(rn.NormalLstsq(fallback=rn.SPIR()), LeastSquares()),
    Row(
        rn.SketchAndSolve(sampling_factor=4),
        Consistent(),
        {"wide": "solved exactly", "inconsistent": "rough answer"},
    ),
    Row(rn.LowRankRidge(rank=8), Ridge()),
    Row(rn.RidgePath(sampling_factor=4), Ridge(along_a_path=True), ALWAYS_TO_ROUNDING),
    Row(rn.ridge_path, Ridge(along_a_path=True), ALWAYS_TO_ROUNDING),
    Row(rn.SPS2(), Saddle()),
    Row(rn.SaddlePCG(), Saddle()),
    Row(rn.saddle, Saddle()),
    Row(rn.TSOG1(), RowSketch()),
    Row(rn.RF1(), Range()),
    Row(rn.KrylovRF(), Range()),
    Row(rn.QB1(), QB()),
    Row(rn.QB2(block_size=3), QB()),
    Row(rn.QBSVD(), SVD()),
    Row(rn.KrylovSVD(), SVD()),
    Row(rn.DirectSVD(), SVD(), FULL_FACTORISATION | {"adjoint": "makes a dense copy"}),
    Row(rn.svd, SVD()),
    Row(rn.QB3(block_size=3), QB()),
    Row(rn.SinglePassQB(), QB(spare=4)),
    Row(rn.SinglePassSVD(), SVD()),
    Row(rn.IDSVD(), SVD()),
    Row(rn.OneSidedSVD(sampling_factor=8), OneSided()),
    Row(rn.GeneralizedNystrom(), Oblique(spare=4)),
    Row(rn.LowRankLU(block_size=3), Oblique()),
    Row(rn.QBEVD(), EVD()),
    Row(rn.NystromEVD(), EVD()),
    Row(rn.KrylovEVD(), EVD()),
    Row(rn.IDEVD(), EVD()),
    Row(rn.SinglePassEVD(), EVD()),
    Row(rn.DirectEVD(), EVD(), FULL_FACTORISATION),
    Row(rn.eigh, EVD()),
    Row(rn.QRCP(), Selection(is_pivoting=True), FULL_FACTORISATION),
    Row(rn.StrongRRQR(), Selection(is_pivoting=True), FULL_FACTORISATION),
    Row(rn.LUPP(), Selection(is_pivoting=True), SAMPLES | {"degenerate": "the first k rows alone"}),
    Row(rn.ROCS1(), Selection()),
    Row(rn.PivotedID(), ColumnID(), FULL_FACTORISATION | {"adjoint": "makes a dense copy"}),
    Row(rn.OSID1(), ColumnID()),
    Row(rn.ProjectedID(), ColumnID()),
    Row(rn.AdaptiveID(), ColumnID()),
    Row(rn.QBID(), ColumnID()),
    Row(rn.column_id, ColumnID()),
    Row(rn.RowID(), RowID()),
    Row(rn.row_id, RowID()),
    Row(rn.TwoSidedID(), TwoSidedID()),
    Row(rn.CURD1(), CUR()),
    Row(rn.SubsetCUR(), CUR()),
    Row(rn.cur, CUR()),
    Row(rn.PrincipalComponents(), PCA()),
    Row(rn.pca, PCA()),
    Row(rn.numerical_rank, NumericalRank(), {"no copy": "is copied for LAPACK"}),
    Row(rn.FrobeniusNorm(probes=8), Norm(2)),
    Row(rn.SpectralNorm(), Norm(np.inf)),
    Row(rn.SpectralNormBound(), Norm(np.inf)),
    Row(rn.SchattenNorm(rtol=0.1), Norm(1)),
    Row(rn.KongValiant(), Norm(4)),
    Row(rn.DirectNorm(p=3), Norm(3), {"no copy": "a full factorisation"}),
    Row(rn.norm, Norm(2)),
    Row(rn.leave_one_out_error, LeaveOneOut(), {"degenerate": "an S with independent columns"}),
    Row(rn.RPCholesky(), EVD(), SAMPLES),
    Row(rn.PCG(), PSDIteration()),
    Row(rn.BlockPCG(), PSDIteration()),
    Row(rn.NystromPCG(), Quadratic()),
    Row(rn.DirectPSD(), Quadratic(), FULL_FACTORISATION),
    Row(rn.solve_psd, Quadratic(), {"no copy": "which copies it"}),
    Row(rn.NystromSketchAndSolve(rank=30), Quadratic(), SAMPLES),
    Row(
        rn.SubspaceSketchAndSolve(rank=30), RoughQuadratic(), {"every entry": "The rest is as for"}
    ),
    Row(rn.ExactLeverage(), Leverage(), {"gathered": "its columns are gathered"}),
    Row(rn.SketchedLeverage(rtol=0.9), Leverage(rtol=0.9)),
    Row(rn.leverage_scores, Leverage(rtol=0.5), {"gathered": "takes a dense copy"}),
    Row(rn.coherence, Coherence(), {"gathered": "by `ExactLeverage`"}),
    Row(rn.LewisWeights(p=2), Lewis(), {"gathered": "what `ExactLeverage` does"}),
    Row(rn.SVDLeverage(), SubspaceLeverage()),
    Row(rn.PowerLeverage(), SubspaceLeverage()),
    Row(rn.ExactRidgeLeverage(), RidgeLeverage(), FULL_FACTORISATION),
    Row(rn.AdaptiveRidgeLeverage(), RidgeLeverage(rtol=0.5), SAMPLES),
    Row(rn.NystromRidgeLeverage(samples=70), RidgeLeverage(rtol=1), SAMPLES),
    Row(rn.RecursiveRidgeLeverage(), RidgeLeverage(rtol=9), SAMPLES),
    Row(
        rn.LeverageSelector(), Selection(), {"degenerate": "does not notice that columns are alike"}
    ),
    Row(rn.LeveragePivotSelector(), Selection()),
    Row(rn.DPP(), PointProcess(), FULL_FACTORISATION),
    Row(rn.IntermediateDPP(), PointProcess(), SAMPLES),
    Row(rn.KDPP(), Selection(), FULL_FACTORISATION),
    Row(rn.IntermediateKDPP(), Selection(), SAMPLES),
    Row(rn.SwapChainDPP(sweeps=2), Selection(), SAMPLES),
    Row(rn.DirectQR(), QR(), FULL_FACTORISATION),
    Row(rn.RandomizedCholeskyQR(), QR(), FULL_FACTORISATION),
    Row(rn.SketchedQR(), QR(), FULL_FACTORISATION),
    Row(rn.RandomizedGramSchmidt(), QR(), FULL_FACTORISATION),
    Row(rn.qr, QR(), FULL_FACTORISATION),
    Row(rn.DirectPivotedQR(), PivotedQR(), FULL_FACTORISATION),
    Row(rn.CQRRPT(), PivotedQR(), FULL_FACTORISATION),
    Row(rn.HQRRP(block_size=8, s=4), PivotedQR(), FULL_FACTORISATION),
    Row(rn.DirectUTV(), UTV(), FULL_FACTORISATION),
    Row(rn.QLP(), UTV(is_lower=True), FULL_FACTORISATION),
    Row(rn.PowerURV(), UTV(), FULL_FACTORISATION),
    Row(rn.RandUTV(block_size=8), UTV(), FULL_FACTORISATION),
    Row(rn.utv, UTV(), FULL_FACTORISATION),
    Row(rn.DirectLU(), System(), FULL_FACTORISATION),
    Row(rn.RandomizedLU(), System(), FULL_FACTORISATION),
    Row(rn.ButterflyLU(), System(), FULL_FACTORISATION),
    Row(rn.RandomizedLDL(), HermitianSystem(), FULL_FACTORISATION),
    Row(rn.ButterflyLDL(), HermitianSystem(), FULL_FACTORISATION),
    Row(rn.RandomizedCholeskyOrth(), Basis()),
    Row(rn.solve, System(), {"no copy": "a full factorisation"}),
    Row(rn.RandomizedGMRES(restart=30), System()),
    Row(rn.SketchedGMRES(restart=30), System()),
    Row(rn.SketchAndProject(sketch=rn.SASO(), block_size=100), System()),
]

# Public functions that only make a view or evaluate a kernel, and have tests of their own.
VIEWS = {"as_operator", "scaled", "centered", "RBF", "Laplace", "Matern", "Polynomial"}
