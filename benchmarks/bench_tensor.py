"""Sketches of Khatri–Rao products and their updates, DMD, and non-negative factorisation."""

import warnings
from functools import partial

import numpy as np
import sklearn.decomposition
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import randnla as rn
from benchmarks.harness import Accuracy, apart, case, compare, measure, peak_bytes, report
from randnla.tensor import (
    KhatriRao,
    KhatriRaoLeverageSampling,
    KroneckerSRFT,
    SketchedFactors,
    TensorSketch,
)


@case(runs=1)
def khatri_rao_leverage():
    """50,000 samples from three factors of 100,000×32, and then of 1,000,000×32."""
    short, tall = _sample(100_000), _sample(1_000_000)
    report("time per sample with ten times the rows", tall / short, at_most=2)


def _sample(m):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((m, 32)) / np.sqrt(rng.chisquare(4, (m, 1))) for _ in range(3)]
    root = np.linalg.cholesky(np.prod([F.T @ F for F in factors], axis=0))

    def distortion(S):
        s = np.linalg.svdvals(np.linalg.solve(root, (S @ KhatriRao(factors)).T))
        return np.abs(s - 1).max()

    accuracy = Accuracy("distortion", distortion, 0.06)  # twice √(n/d), and a margin

    def from_scratch():
        return KhatriRaoLeverageSampling(factors=factors)(50_000, m**3, rng=0)

    if m == 100_000:
        measure("with set-up", from_scratch, accuracy)
        report("peak memory in GB", peak_bytes(from_scratch) / 1e9, at_most=1)
    draw = partial(KhatriRaoLeverageSampling(factors=factors), 50_000, m**3, rng=0)

    def after_set_up():
        draw()
        return measure(f"after set-up, {m:,} rows", draw, accuracy, is_first=False).seconds

    return apart(after_set_up)


@case
def partial_updates():
    """The sketches of a sweep of alternating least squares, on five factors of 200,000×16."""
    rng, d = np.random.default_rng(0), 2_000
    old, new = ([rng.standard_normal((200_000, 16)) for _ in range(5)] for _ in range(2))
    A, steps = KhatriRao(old), [new[:k] + old[k + 1 :] for k in range(5)]
    root = np.linalg.cholesky(np.prod([F.T @ F for F in steps[-1]], axis=0))

    def distortion(sketches):
        s = np.linalg.svdvals(np.linalg.solve(root, sketches[-1].T))
        return np.abs(s - 1).max()

    # An update is never a script's first call.
    timed = partial(measure, is_first=False)
    accuracy = Accuracy("distortion", distortion, 0.25)

    def apply(sketch, factors):
        return sketch(d, (B := KhatriRao(factors)).shape[0], rng=0) @ B

    def race(name, make, state, sketch_without, target=3):
        def updated():
            now, sketches = state, []
            for k, factor in enumerate(new):
                sketches.append(sketch_without(now.without(k)))
                now = now.replace(k, factor)
            return sketches

        ours = timed(f"{name}, updated", updated, accuracy)
        afresh = timed(f"{name}, afresh", lambda: [apply(make(F), F) for F in steps], accuracy)
        compare(ours, afresh, target)

    for kind in (KroneckerSRFT, TensorSketch):
        state = SketchedFactors(kind(dims=A.dims)(d, A.shape[0], rng=0), A)
        race(kind.__name__, lambda _, S=kind: S(dims=A.dims[1:]), state, SketchedFactors.toarray)
    apply(sampler := KhatriRaoLeverageSampling(factors=old), old)
    race(
        "leverage",
        lambda F: KhatriRaoLeverageSampling(factors=F),
        sampler,
        lambda others: apply(others, others.factors),
        target=2,  # Only the set-up is saved, and not the draws.
    )


@case
def compressed_dmd():
    """20 modes of 300 noisy snapshots of 200,000 values."""
    rng, w = np.random.default_rng(0), np.exp(np.linspace(0.1, 2.5, 10) * (1j - 0.002))
    waves = np.power.outer(w, np.arange(300))
    X = rng.standard_normal((200_000, 20)) @ np.vstack([waves.real, waves.imag])
    X += 0.05 * rng.standard_normal(X.shape)

    def error(eigenvalues):
        return np.abs(np.subtract.outer(w, eigenvalues)).min(1).max()

    accuracy = Accuracy("eigenvalues off by", error, 1e-3)

    def by_snapshots():
        G = X.T @ X
        squares, V = (x[..., -20:] for x in np.linalg.eigh(G[:-1, :-1]))
        eigenvalues, W = np.linalg.eig(V.T @ G[:-1, 1:] @ V / squares[:, None])
        return eigenvalues, X[:, 1:] @ V @ W

    def run(name, dmd):
        return measure(name, lambda: dmd(X, 20, rng=0).eigenvalues, accuracy)

    ours = run("DMD, with a SASO", rn.DMD(sketch=rn.SASO()))
    compare(ours, run("DMD", rn.DMD()), 2)
    compare(ours, measure("NumPy, from XᵀX", lambda: by_snapshots()[0], accuracy), 1)


@case(runs=1)
def nmf():
    """Rank 20 of 10,000 colour patches, 32×32, of a photograph."""
    patches = extract_patches_2d(
        load_sample_image("china.jpg"), (32, 32), max_patches=10_000, random_state=0
    )
    A = patches.reshape(10_000, -1) / 255.0

    def error(factors):
        return np.linalg.norm(A - factors[0] @ factors[1]) / np.linalg.norm(A)

    def scikit_learn(max_iter):
        model = sklearn.decomposition.NMF(20, max_iter=max_iter, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            return model.fit_transform(A), model.components_

    squares = np.linalg.eigvalsh(A.T @ A)
    least = np.sqrt(squares[:-20].sum() / squares.sum())  # at this rank, with any signs
    accuracy = Accuracy("error", error, 1.1 * least)
    peer = measure("scikit-learn", partial(scikit_learn, 200), accuracy, keep=True)
    ours = measure(
        "NMF", lambda: rn.NMF()(A, 20, rng=0), accuracy.within(1.02 * error(peer.answer))
    )
    compare(ours, peer, 3)
