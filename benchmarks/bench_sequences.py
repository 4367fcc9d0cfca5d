"""Sequences of least-squares problems."""

from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import Accuracy, case, compare, measure
from examples.logistic_regression import irls


@case(runs=1)
def real_logistic():
    """Is the next pixel brighter than its neighbour? From 999 values of 200,000 patches."""
    photograph = load_sample_image("china.jpg")
    found = extract_patches_2d(photograph, (19, 18), max_patches=200_000, random_state=0)
    y = found[:, 18, 9].sum(axis=1) > found[:, 18, 8].sum(axis=1)
    A = found.reshape(len(found), -1)[:, :1000] / 255
    A[:, -1] = 1
    _race(A, y.astype(float))


@case(runs=1)
def logistic():
    """Logistic regression on 200,000×1,000, with correlated Gaussian features."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((1000, 1000))).Q * np.geomspace(1, 1e-2, 1000)
    A = rng.standard_normal((200_000, 1000)) @ mixing.T
    z = A @ rng.standard_normal(1000)
    _race(A, (rng.random(len(A)) < expit(2 * z / z.std())).astype(float))


def _race(A, y):
    def gradient(x):
        return np.linalg.norm(A.T @ (expit(A @ x) - y) + x) / len(y)

    def newton(tol):
        model = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=tol)
        return model.fit(A, y).coef_[0]

    # The second tolerance is their default. Theirs bounds each entry, and ours must do as well.
    for own, tol in [(1e-10, 1e-8), (1e-6, 1e-4)]:
        accuracy = Accuracy("gradient", gradient, tol * A.shape[1] ** 0.5)
        peer = measure(f"newton-cholesky, tol={tol:.0e}", partial(newton, tol), accuracy, keep=True)
        accuracy = accuracy.within(gradient(peer.answer))
        ours = measure(f"rn.SPIR in IRLS, tol={own:.0e}", partial(irls, A, y, tol=own), accuracy)
        compare(ours, peer, 2)
