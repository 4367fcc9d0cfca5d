"""Beams and plates by finite elements, and eigenpairs of theirs that scaling does not spoil."""

from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import randnla as rn

EPS = np.finfo(float).eps
# βL for the first modes of a cantilever: the roots of cos x cosh x = −1.
CANTILEVER_ROOTS = np.array([1.8751040687, 4.6940911330, 7.8547574382, 10.9955407349])

# A cubic element of unit length, on the deflection and the slope at each end.
_BENDING = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
_MASS = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
_STRETCH = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]


def _assembled(lengths, element, power):
    blocks = np.array([np.outer([1, h, 1, h], [1, h, 1, h]) * element * h**power for h in lengths])
    dofs = 2 * np.arange(len(lengths))[:, None] + np.arange(4)
    rows, columns = np.repeat(dofs, 4, axis=1), np.tile(dofs, 4)
    return sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def beam(lengths):
    """Return the stiffness and consistent mass of a free beam with elements of these lengths."""
    return _assembled(lengths, _BENDING, -3), _assembled(lengths, _MASS, 1) / 420


def plate(across, along):
    """The same for a rectangle, with bicubic elements."""
    (K1, M1), (K2, M2) = beam(across), beam(along)
    G1, G2 = (_assembled(lengths, _STRETCH, -1) / 30 for lengths in (across, along))
    K = sp.kron(K1, M2) + 2 * sp.kron(G1, G2) + sp.kron(M1, K2)
    return sp.csr_array(K), sp.csr_array(sp.kron(M1, M2))


def lumped(lengths, rotary=0.0):
    """Return a beam's mass, gathered at the nodes."""
    nodes = np.convolve(lengths, [0.5, 0.5])
    return sp.diags_array(np.column_stack([nodes, rotary * nodes]).ravel(), format="csr")


def held(K, dofs, penalty):
    """Add a stiff spring to each of these degrees of freedom."""
    springs = np.zeros(K.shape[0])
    springs[dofs] = penalty
    return sp.csr_array(K + sp.diags_array(springs))


def printed(K, digits):
    """Return the matrix as it is read back from a file with so many digits."""
    K = sp.csr_array(K + K.T) / 2
    K.data = np.array([float(f"{entry:.{digits - 1}e}") for entry in K.data])
    return K


def _typical_size(A, B):
    stiffnesses, masses = np.abs(A.diagonal()), 1 if B is None else np.abs(B.diagonal())
    has_both = stiffnesses * masses > 0
    return np.quantile((stiffnesses / np.where(has_both, masses, 1))[has_both], 0.2)


def lowest_pairs(A, B, count):
    """Return them from LAPACK on (A + cB)⁻¹B, with c about the size of the last that is wanted."""
    A, B = A.toarray(), np.eye(A.shape[0]) if B is None else B.toarray()
    last = [len(A) - count, len(A) - 1]

    def about(shift):
        mu, X = scipy.linalg.eigh(B, A + shift * B, subset_by_index=last)
        is_finite = mu > 1e-9 * mu[-1]
        mu, X = mu[is_finite][::-1], X[:, is_finite][:, ::-1]
        return 1 / mu - shift, X / np.sqrt(mu)

    shift = 1e-4 * _typical_size(A, B)
    while scipy.linalg.get_lapack_funcs("potrf", [A])(A + shift / 2 * B)[1]:
        shift *= 100  # A null mode is further below zero.
    w, X = about(shift)
    with suppress(np.linalg.LinAlgError):
        if 1e-8 * shift < w[-1] < shift / 100:
            return about(max(w[-1], -2 * w[0]))
    return w, X


def faults_of(fit, A, B, truth, wanted, rounding=None, sigma=None):
    """Say how pairs fall short of the promise, given true ones `w, X` and the places of k + 1.

    By default rounding is allowed 32 eps of |x|ᴴ|A||x|, which no scaling of the problem alters,
    or what the true pairs show of their own error.
    """
    (w, X), V, k = truth, fit.V, len(fit.w)
    BV = V if B is None else B @ V
    if rounding is None:
        sizes = np.vecdot(np.abs(X), abs(A) @ np.abs(X), axis=0)
        is_tied = np.isclose(w[:, None], w[wanted], rtol=1e-9, atol=0).any(axis=1)
        rounding = 32 * EPS * max(sizes[is_tied].max(), _typical_size(A, B))
        if not isinstance(fit.algorithm, rn.ShiftInvert | rn.LOBPCG):
            rounding *= 1e3  # Lanczos and LAPACK stand, unless factors would gain so much.
        rounding = max(rounding, 8 * np.abs(w - np.vecdot(X, A @ X, axis=0))[wanted].max())
    spread = np.ptp(w[wanted])
    errors = np.abs(fit.w - w[wanted[:k]])
    if sigma is not None:  # A tie may fall on either side.
        errors = np.abs(np.abs(fit.w - sigma) - np.abs(w[wanted[:k]] - sigma))
    allowed = np.maximum(1e-3 * np.minimum(np.abs(w[wanted[:k]]), spread), rounding)
    if np.any(errors > allowed):
        yield f"values off by {np.max(errors / allowed):.1e} allowances"
    if np.abs(V.conj().T @ BV - np.eye(k)).max() > 1e-9:
        yield "not orthonormal"
    # The part of each residual that lies along the true vectors. The rest is of the far end.
    parts = X.conj().T @ BV
    residuals = np.linalg.norm(parts * (w[:, None] - fit.w), axis=0)
    allowed = max(1e-4 * spread, rounding)
    if isinstance(fit.algorithm, rn.LOBPCG) and np.ptp(w[: k + 4]) <= rounding:
        allowed = rounding / (32 * EPS) ** 0.5  # One value fills its block.
    if residuals.max() > allowed:
        yield f"a residual of {residuals.max():.1e}, for a spread of {spread:.1e}"
    if B is None:
        plain = np.linalg.norm(A @ V - V * fit.w, axis=0).max()
        if plain > max(allowed, 32 * EPS * abs(A).sum(axis=1).max()):
            yield f"a plain residual of {plain:.1e}, for a spread of {spread:.1e}"
