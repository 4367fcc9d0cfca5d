"""Full factorisations and square systems."""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator, gmres

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, floor, measure, peak_bytes, report
from benchmarks.problems import convection_diffusion, ill_conditioned_sparse, with_spectrum


def _race(A, target, **options):
    G = np.random.default_rng(0).standard_normal((A.shape[1], 4))

    def residual(factors):
        AG = A[:, factors[-1]] @ G if options.get("pivoting") else A @ G
        if options["mode"] == "r":
            return abs(np.linalg.norm(factors[0] @ G) / np.linalg.norm(AG) - 1)
        Q, R = factors[:2]
        return np.linalg.norm(AG - Q @ (R @ G)) / np.linalg.norm(AG)

    def loss(factors):
        return np.linalg.norm(factors[0].T @ (factors[0] @ G) - G) / np.linalg.norm(G)

    claims = [Accuracy("residual", residual, 1e-14)]
    if options["mode"] != "r":
        claims.append(Accuracy("loss of orthogonality", loss, 1e-14))
    label = ", ".join(f"{name}={value!r}" for name, value in options.items())
    ours = measure(f"rn.qr, {label}", partial(rn.qr, A, rng=0, **options), *claims)
    run = partial(scipy.linalg.qr, np.asfortranarray(A), check_finite=False, **options)
    compare(ours, measure("scipy.linalg.qr", run, *claims), target)
    # A tall one takes two triangular products, and a square one Householder QR; more for Q.
    (m, n), with_q = A.shape, options["mode"] != "r"
    passes, work = (4 + with_q, 2 + with_q) if m > n else (2 + with_q, 4 / 3 * (1 + with_q))
    floor(ours, passes=passes, nbytes=A.nbytes, flops=work * m * n * n)


@case(runs=1)
def qr_tall():
    """100,000×500 at condition 1e10, pivoted and not. SciPy gets Fortran order, and we C order."""
    A = with_spectrum(100_000, 500, np.geomspace(1, 1e-10, 500))
    _race(A, 4, pivoting=True, mode="r")
    _race(A, 4, pivoting=True, mode="economic")
    _race(A, 2, mode="economic")


@case(runs=1)
def qr_without_q():
    """Pivoted R of a sparse 200,000×500 at condition 1e10, stored and matrix-free."""
    A = ill_conditioned_sparse(200_000, 500, 1e10)[0]
    (m, n), G = A.shape, np.random.default_rng(0).standard_normal((A.shape[1], 4))

    def loss(factors):
        R, J = factors
        Y = A[:, J] @ scipy.linalg.solve_triangular(R[:n], G)
        return np.linalg.norm(Y.T @ Y - G.T @ G) / n

    accuracy = Accuracy("loss of orthogonality in AR⁻¹", loss, 1e-4)  # It grows as eps·κ.

    options = {"mode": "r", "pivoting": True}
    by_scipy = partial(scipy.linalg.qr, overwrite_a=True, check_finite=False, **options)
    peer = measure("densify, then SciPy", lambda: by_scipy(A.toarray("F")), accuracy)
    for name, form, target in [("sparse", A, 4), ("matrix-free", aslinearoperator(A), 1)]:
        run = partial(rn.qr, form, rng=0, **options)
        compare(measure(f"rn.qr, {name}", run, accuracy), peer, target)
        report("peak memory over the dense size", peak_bytes(run) / (8 * m * n), at_most=0.4)


@case(runs=1)
def qr_square():
    """Pivoted 3,000×3,000: R alone, and with Q."""
    A = np.random.default_rng(0).standard_normal((3_000, 3_000))
    _race(A, 2.5, pivoting=True, mode="r")
    _race(A, 2, pivoting=True, mode="economic")


@case(runs=1)
def sketched_gmres():
    """−Δu + 20(u_x + u_y) = 1 on a 500×500 grid, to a residual of 1e-6."""
    A, b = convection_diffusion(500), np.ones(500**2)

    accuracy = Accuracy("residual", lambda x: np.linalg.norm(b - A @ x) / np.linalg.norm(b), 1e-6)

    ours = measure("SketchedGMRES", lambda: rn.SketchedGMRES()(A, b, tol=1e-6, rng=0).x, accuracy)
    # Restarts of 20 and of 50 are slower.
    peer = measure("gmres, restart=30", lambda: gmres(A, b, rtol=1e-6, restart=30)[0], accuracy)
    compare(ours, peer, 4)
