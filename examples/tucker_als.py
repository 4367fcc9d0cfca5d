"""A Tucker decomposition by alternating least squares, from TensorSketches of the data taken once.

After Malik and Becker (2018), Low-rank Tucker decomposition of large tensors using TensorSketch.
"""

import math

import numpy as np

import randnla as rn
from randnla.tensor import Kronecker, SketchedFactors, TensorSketch


def unfold(T, k):
    """Return the fibres along mode k, as rows."""
    return np.moveaxis(T, k, -1).reshape(-1, T.shape[k])


def tucker_als(T, ranks, sweeps=8, rng=None):
    """Return a core and orthonormal U with T ≈ core ×₁ U₁ ×₂ U₂ …. T is read at the start."""
    rng = np.random.default_rng(rng)
    U = [np.linalg.qr(rng.standard_normal((m, r))).Q for m, r in zip(T.shape, ranks, strict=True)]
    core = rng.standard_normal(ranks)

    def sketch(modes, data):
        A = Kronecker([U[k] for k in modes])
        S = TensorSketch(dims=A.dims)(min(60 * A.shape[1], A.shape[0]), A.shape[0], rng=rng)
        return modes, SketchedFactors(S, A), S @ data

    # One least-squares problem for each factor, and a last one for the core.
    problems = [sketch([j for j in range(T.ndim) if j != k], unfold(T, k)) for k in range(T.ndim)]
    problems.append(sketch(list(range(T.ndim)), T.ravel()))
    for _ in range(sweeps):
        for k in range(T.ndim):
            _, design, data = problems[k]
            U[k], R = np.linalg.qr(rn.lstsq(design.toarray() @ unfold(core, k), data).x.T)
            core = np.moveaxis(np.tensordot(R, core, (1, k)), 0, k)
            # Only the new factor's share of each sketch is redone.
            problems = [
                (modes, design.replace(modes.index(k), U[k]) if k in modes else design, data)
                for modes, design, data in problems
            ]
        _, design, data = problems[-1]
        core = rn.lstsq(design.toarray(), data).x.reshape(ranks)
    return core, U


def error(T, core, factors):
    return np.linalg.norm(T.ravel() - Kronecker(factors) @ core.ravel()) / np.linalg.norm(T)


def noisy_tensor(shape, ranks, rng):
    factors = [rng.standard_normal(size) for size in zip(shape, ranks, strict=True)]
    T = (Kronecker(factors) @ rng.standard_normal(math.prod(ranks))).reshape(shape)
    return T + 0.1 * T.std() * rng.standard_normal(shape)


if __name__ == "__main__":
    T = noisy_tensor((200, 180, 160), (5, 4, 3), np.random.default_rng(0))
    print(f"Relative error {error(T, *tucker_als(T, (5, 4, 3), rng=0)):.4f}; the noise is 0.0995.")
