"""Principal components with few nonzero loadings."""

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.dense_svd import small_svd
from randnla.classical.orthogonalization import fast_qr
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.fields import component, count, flag, real
from randnla.core.results import amended, fields_of, with_numpy
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.pca import PCAResult, PrincipalComponents
from randnla.lowrank.results import phases
from randnla.lowrank.spectral.svd import SVDecomposer
from randnla.operators import blocks
from randnla.operators.convert import as_operator

_LEAST_NORM = 1e-3  # The loadings start at length 1, but the threshold may take them all to zero.


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SparsePCAResult(PCAResult):
    """A `PCAResult` whose components have length 1 or 0, and are not orthogonal.

    Each variance is what that score adds to those before it.
    """

    @override
    @with_numpy
    def inverse_transform(self, scores: ArrayLike) -> Array:
        return PCAResult.inverse_transform(
            amended(self, components=np.linalg.pinv(self.components.conj().T)), scores
        )


@frozen(kw_only=True)
class SparsePCA(Algorithm):
    """Minimise ‖X − XBAᴴ‖²/2 + α‖B‖₁ + β‖B‖²/2 over B and orthonormal A, on a compressed X.

    X is centred implicitly, as by `pca`. The components are the columns of B, normalised.
    With XᴴX ≈ V diag(w) Vᴴ from a PCA, scaled so that w₁ = 1::

        B = the first k columns of V
        repeat
            A = the orthonormal polar factor of XᴴXB
            B = (B − XᴴX(B − A))/(1 + β), with each entry shrunk towards zero

    Parameters
    ----------
    svd, s, scale
        The compression, its rank beyond k, and whether each column first gets unit variance.
    alpha, ridge
        α and β, as shares of the largest squared singular value, and α also of the first principal
        component's largest loading. A loading vanishes about when its share of that is below
        `alpha` over its component's relative variance, so a weak component can vanish whole.
    rtol, maxiter
        It stops when B changes by less than this share, or after so many steps with a
        `ConvergenceWarning`.

    References
    ----------
    Erichson, Zheng, Manohar, Brunton, Kutz and Aravkin (2020). Sparse principal component analysis
    via variable projection. Zou, Hastie and Tibshirani (2006). Sparse principal component analysis.
    """

    svd: SVDecomposer = component(SVDecomposer, KrylovSVD(rtol=1e-2))
    s: int = count(10, minimum=0)
    scale: bool = flag(False)
    alpha: float = real(0.04)
    ridge: float = real(0.1)
    rtol: float = real(1e-5, strict=True)
    maxiter: int = count(20_000)

    @observed
    def __call__(self, X: MatrixLike, k: int, *, rng: RNGLike = None) -> SparsePCAResult:
        """Find `k` sparse components of the rows of X."""
        X = as_operator(X, name="X")
        width = min(check_rank(k, X) + self.s, *X.shape)

        # Compress: XᴴX ≈ V diag(w) Vᴴ.
        pca = PrincipalComponents(svd=self.svd, scale=self.scale)(X, width, rng=rng)
        shares = pca.explained_variance_ratio
        Vh = pca.components
        w = ratio(shares, shares[0])[:, None]

        B = Vh[:k].conj().T
        threshold = self.alpha * float(np.abs(Vh[0]).max()) / (1 + self.ridge)
        steps = 0
        is_settled = False
        while not is_settled and steps < self.maxiter:
            # The best A for this B is V U Zᴴ.
            C = Vh @ B
            U, _, Zh = small_svd(w * C)

            # A gradient step on B, and soft thresholding.
            before = B
            Y = (B - Vh.conj().T @ (w * (C - U @ Zh))) / (1 + self.ridge)
            B = np.sign(Y) * np.maximum(np.abs(Y) - threshold, 0)
            steps += 1
            change = norm(B - before) / max(norm(B), _LEAST_NORM)
            is_settled = report(change) or change <= self.rtol
        if not is_settled:
            warn_unconverged(
                f"SparsePCA had not settled after {steps} steps. Raise maxiter or rtol."
            )

        components = ratio(B, column_norms(B)).conj().T.astype(X.dtype)
        live = components.any(axis=1)
        components[live] *= phases(components[live]).conj()[:, None]
        fit = SparsePCAResult(**fields_of(amended(pca, components=components)))
        scores = blocks.as_block(fit.transform(X), "scores")

        # The scores are correlated, so each is credited with what QR leaves of it.
        added = np.zeros(k)
        if live.any():
            added[live] = np.abs(fast_qr(scores[:, live])[1].diagonal())
        gain = (ratio(added, blocks.column_norms(pca.scores[:, :1])) ** 2).astype(shares.dtype)
        with np.errstate(invalid="ignore", under="ignore"):
            variances = np.where(gain, gain * pca.explained_variance[0], 0)
        return amended(
            fit,
            scores=scores,
            explained_variance=variances,
            explained_variance_ratio=gain * shares[0],
            converged=pca.converged and is_settled,
            iterations=steps,
            algorithm=self,
        )
