"""Exact leverage samples of a Khatri–Rao product, and non-negative factorisation."""

import warnings
from functools import partial

import numpy as np
import sklearn.decomposition
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import randnla as rn
from benchmarks.harness import case, compare, measure, peak_bytes, report
from randnla.tensor import KhatriRao, KhatriRaoLeverageSampling


@case
def khatri_rao_leverage():
    """50,000 samples from three factors of 100,000×32, and then of 1,000,000×32."""
    short, tall = _sample(100_000), _sample(1_000_000)
    report("time per sample with ten times the rows", tall / short, at_most=2)


def _sample(m):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((m, 32)) / np.sqrt(rng.chisquare(4, (m, 1))) for _ in range(3)]
    root = np.linalg.cholesky(np.prod([F.T @ F for F in factors], axis=0))

    def accuracy(S):
        s = np.linalg.svdvals(np.linalg.solve(root, (S @ KhatriRao(factors)).T))
        return f"distortion {np.abs(s - 1).max():.3f}"

    def from_scratch():
        return KhatriRaoLeverageSampling(factors=factors)(50_000, m**3, rng=0)

    if m == 100_000:
        measure("with set-up", from_scratch, accuracy)
        report("peak memory in GB", peak_bytes(from_scratch) / 1e9, at_most=1)
    draw = partial(KhatriRaoLeverageSampling(factors=factors), 50_000, m**3, rng=0)
    draw()
    return measure(f"after set-up, {m:,} rows", draw, accuracy).seconds


@case
def nmf():
    """Rank 20 of 20,000 colour patches, 32×32, of a photograph."""
    patches = extract_patches_2d(
        load_sample_image("china.jpg"), (32, 32), max_patches=20_000, random_state=0
    )
    A = patches.reshape(20_000, -1) / 255.0

    def error(factors):
        return np.linalg.norm(A - factors[0] @ factors[1]) / np.linalg.norm(A)

    def scikit_learn(max_iter):
        model = sklearn.decomposition.NMF(20, max_iter=max_iter, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            return model.fit_transform(A), model.components_

    ours = measure("NMF", lambda: rn.NMF()(A, 20, rng=0), lambda x: f"error {error(x):.5f}")
    peer = measure("scikit-learn", partial(scikit_learn, 200), lambda x: f"error {error(x):.5f}")
    compare(ours, peer, 3)
    report("error over scikit-learn's", error(ours.answer) / error(peer.answer), at_most=1.02)
