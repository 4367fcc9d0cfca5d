"""Dense data as people have it, against the fastest line that they could type instead.

GPT-2's weights are downloaded from Hugging Face at the first run: 550 MB.
"""

import itertools
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.sparse.linalg import svds
from sklearn import decomposition
from sklearn.utils.extmath import randomized_svd

import randnla as rn
from benchmarks.harness import case, compare, measure, peak_bytes, report
from benchmarks.problems import value_accuracy
from benchmarks.real_problems import gpt2, patches, true_values
from randnla import estimators

# How far off each peer may be. Those with a fixed number of steps promise nothing.
LIMITS = {"randomized_svd": 0.05, "PROPACK": 1e-3, "torch.svd_lowrank": 0.2}


def general_solvers(k):
    """Name the truncated SVDs of an array. Each returns the values, having made the vectors too."""
    solvers = {
        "randomized_svd": lambda A: randomized_svd(A, k, random_state=0)[1],
        "PROPACK": lambda A: np.sort(svds(A, k, solver="propack", rng=0)[1])[::-1],
    }
    if find_spec("torch"):
        import torch

        solvers["torch.svd_lowrank"] = lambda A: torch.svd_lowrank(torch.from_numpy(A), k + 10)[1][
            :k
        ].numpy()
    return solvers


def floor(X):
    tall = X if len(X) > X.shape[1] else X.T
    measure("floor: a bare AᴴA and eigh", lambda: np.linalg.eigh(tall.T @ tall))


def race_pca(X, n_components, target):
    accuracy = value_accuracy(true_values(X, centre=True))

    def fit(module, data):
        model = module.PCA(n_components, random_state=0)
        model.fit_transform(data)
        return model.singular_values_

    general = [
        measure(
            f"centring and {name}", lambda f=f: f(X - X.mean(axis=0)), accuracy.within(LIMITS[name])
        )
        for name, f in (general_solvers(n_components) if n_components >= 1 else {}).items()
    ]
    for form, data in [("array", X), ("DataFrame", pd.DataFrame(np.asfortranarray(X)))]:
        ours = measure(f"rn.estimators.PCA, {form}", partial(fit, estimators, data), accuracy)
        peer = measure(f"scikit-learn, {form}", partial(fit, decomposition, data), accuracy)
        compare(ours, min([peer, *general], key=lambda timing: timing.seconds), target)
    floor(X)
    held = peak_bytes(lambda: estimators.PCA(n_components).fit(X))
    report("extra memory of fit, over the data's", held / X.nbytes, at_most=0.4)


@case
def real_embedding():
    """PCA(50).fit_transform of GPT-2's token embedding, 50,257×768 in float32."""
    race_pca(gpt2("wte.weight"), 50, 1.2)


@case
def real_embedding_share():
    """PCA(0.9).fit_transform of the same."""
    race_pca(gpt2("wte.weight"), 0.9, 1.2)


@case(runs=2)
def real_patches():
    """PCA(50).fit_transform of 15×15×3 patches of a photograph, 125,000×675 in float64."""
    race_pca(patches(), 50, 2)


@case(runs=2)
def real_few_components():
    """PCA(2), as for a plot, and PCA(10), of the embedding and of the patches."""
    for X, k in itertools.product([gpt2("wte.weight"), patches()], [2, 10]):
        race_pca(X, k, 1)


def race_svd(A, k, target):
    accuracy, frame = value_accuracy(true_values(A, centre=False)), pd.DataFrame(A)
    peers = [
        measure(name, partial(f, A), accuracy.within(LIMITS[name]))
        for name, f in general_solvers(k).items()
    ]
    for form, data in [("array", A), ("DataFrame", frame)]:
        ours = measure(f"rn.svd, {form}", lambda data=data: rn.svd(data, k, rng=0).s, accuracy)
        compare(ours, peers[0], target)
        if (fastest := min(peers, key=lambda timing: timing.seconds)) is not peers[0]:
            compare(ours, fastest, 1)
    floor(A)


@case
def real_weight():
    """Rank 64 of one of GPT-2's MLP weights, 768×3,072 in float32."""
    race_svd(gpt2("h.5.mlp.c_fc.weight"), 64, 1.5)


@case(runs=2)
def real_svd():
    """Rank 50 of the embedding, and of the patches."""
    for A in (gpt2("wte.weight"), patches()):
        race_svd(A, 50, 1.5)
