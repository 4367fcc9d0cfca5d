"""Dense data as people have it, against the fastest line that they could type instead."""

from functools import partial
from importlib.util import find_spec

import numpy as np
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


@case(runs=2)
def real_embedding_share():
    """PCA(0.9).fit_transform of GPT-2's token embedding, 50,257×768 in float32."""
    X = gpt2("wte.weight")
    accuracy = value_accuracy(true_values(X, centre=True))

    def fit(module):
        model = module.PCA(0.9, random_state=0)
        model.fit_transform(X)
        return model.singular_values_

    ours = measure("rn.estimators.PCA", partial(fit, estimators), accuracy)
    compare(ours, measure("scikit-learn", partial(fit, decomposition), accuracy), 1.2)
    held = peak_bytes(lambda: estimators.PCA(0.9).fit(X))
    report("extra memory of fit, over the data's", held / X.nbytes, at_most=0.4)


def race_svd(A, k, solvers):
    accuracy = value_accuracy(true_values(A, centre=False))
    peers = [
        measure(name, partial(f, A), accuracy.within(LIMITS[name])) for name, f in solvers.items()
    ]
    ours = measure("rn.svd", lambda: rn.svd(A, k, rng=0).s, accuracy)
    compare(ours, peers[0], 1.5)
    fastest = min(peers, key=lambda timing: timing.seconds)
    if fastest is not peers[0]:
        compare(ours, fastest, 1)
    floor(A)


@case
def real_weight():
    """Rank 64 of one of GPT-2's MLP weights, 768×3,072 in float32."""
    race_svd(gpt2("h.5.mlp.c_fc.weight"), 64, general_solvers(64))


@case(runs=1)
def real_svd():
    """Rank 50 of the embedding, and of 15×15×3 patches of a photograph, 125,000×675."""
    solvers = general_solvers(50)
    del solvers["PROPACK"]  # At these sizes it takes several times as long as the others.
    for A in (gpt2("wte.weight"), patches()):
        race_svd(A, 50, solvers)
