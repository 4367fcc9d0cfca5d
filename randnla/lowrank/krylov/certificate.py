"""Proving, with high probability, that Ritz values have not fallen short of the eigenvalues.

Ritz values θ₁ ≥ θ₂ ≥ … of a Hermitian G are lower bounds on its eigenvalues λᵢ. Small residuals
do not make them upper bounds too, because an eigenvector that the space has all but missed leaves
no trace in them. To show that λᵢ ≤ τᵢ for i ≤ k, write G in the Ritz basis and its complement,

    G = [[Θ, ρᴴFᴴ], [Fρ, C]],

pick a level γ between θₖ and τₖ, and let Ψ = Σ ρⱼρⱼᴴ/(γ − θⱼ) over the θⱼ below γ. The claim is

    C + FΨFᴴ ⪯ γI.

It bounds the unknown C, and so each λᵢ by an eigenvalue of a small matrix: a block Gauss–Radau
rule (`Claim.suffices`). It is tested by Lanczos from fresh Gaussian vectors (`Claim.refutation`),
so nothing rests on how the space was built, restarted or widened.

References
----------
van Dorsselaer, Hochstenbach and van der Vorst (2001). Computing probabilistic bounds for extreme
eigenvalues of symmetric matrices with the Lanczos method.
"""

from itertools import islice

import numpy as np
from numpy.random import Generator

from randnla.core.streams import standard_normal
from randnla.core.types import Array
from randnla.lowrank.accuracy import least_weight
from randnla.lowrank.krylov.space import WITNESSES, KrylovSpace, Product
from randnla.operators import blocks

_LEVELS = np.arange(3, 7) / 6  # of the way from θₖ to τₖ


class Claim:
    """That the leading eigenvalues of G are at most `tau`, given Ritz values and residuals.

    Attributes
    ----------
    level
        γ.
    gap
        γ − θₖ.
    coupling
        ‖Ψ‖: how strongly the Ritz vectors are coupled to what the space leaves out.
    """

    def __init__(self, G: Product, theta: Array, rho: Array, tau: Array) -> None:
        self._G = G
        self._theta = theta
        self._tau = tau
        self._rho = rho.astype(np.result_type(rho, np.float64))

        # A Ritz value just under the level would blow Ψ up, so there is a choice of levels.
        last = theta[len(tau) - 1]
        levels = (1 - _LEVELS) * last + _LEVELS * tau[-1]
        self.level = float(min(levels, key=lambda level: np.trace(self._psi(level)).real))
        self.gap = self.level - last
        self._Psi = self._psi(self.level)
        self.coupling = float(np.linalg.norm(self._Psi, 2)) if self._Psi.size else 0.0

    def suffices(self) -> bool:
        """Tell whether the claim, if true, bounds the eigenvalues above the level as well.

        The eigenvalues of the Gauss–Radau matrix above τᵢ are counted by Sylvester's law of
        inertia, which keeps its accuracy when the spectrum is graded.
        """
        theta = self._theta
        rho = self._rho
        identity = np.eye(len(self._rho))
        for i, tau in enumerate(self._tau[theta[: len(self._tau)] >= self.level]):
            gaps = np.where(theta == tau, np.spacing(tau), tau - theta)
            schur = (self.level - tau) * identity - self._Psi + (rho / gaps) @ rho.conj().T
            if np.sum(gaps < 0) + np.sum(np.linalg.eigvalsh(schur) > 0) > i:
                return False
        return True

    def refutation(
        self, space: KrylovSpace, probes: int, steps: int, rng: Generator
    ) -> Array | None:
        """Return ``None`` if the claim holds, or else a block rich in what the space lacks.

        An eigenvalue above γ with weight w in the probes forces w·Σ pⱼ(γ)² ≤ ‖probes‖², where pⱼ
        are the Lanczos polynomials. So the claim holds once that sum is large, and fails once a
        pⱼ(γ) changes sign. Running out of `steps` counts as failure.
        """
        V = space.V
        if not space.F.shape[1]:
            return None
        X = V.project_out(V.project_out(standard_normal(rng, (V.length, probes), V.dtype)))
        size = blocks.norm(X)
        enough = size**2 / least_weight(probes)

        # The witness is Σ pⱼ(γ)Xⱼ, which is large along any eigenvector above γ.
        witness = blocks.scale(X, 1 / size)
        beta_before = 0.0
        p_before = 0.0
        p = 1.0
        christoffel = 1.0  # Σ pⱼ(γ)²
        for alpha, beta, X in islice(space.probing(self._G, self._Psi, witness), steps):
            # The three-term recurrence gives β·pⱼ₊₁(γ). It is tested as that, since β may be 0.
            beta_p = (self.level - alpha) * p - beta_before * p_before
            if beta_p <= 0:
                break
            if beta_p**2 >= beta**2 * (enough - christoffel):
                return None

            beta_before = beta
            p_before = p
            p = beta_p / beta
            christoffel += p**2
            witness = blocks.add(witness, X, p)
        return witness[:, :WITNESSES]

    def _psi(self, level: float) -> Array:
        below = self._theta < level
        rho = self._rho[:, below]
        return np.asarray((rho / (level - self._theta[below])) @ rho.conj().T)
