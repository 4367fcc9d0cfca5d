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
    y = y.astype(float)

    def gradient(x):
        return np.linalg.norm(A.T @ (expit(A @ x) - y) + x) / len(y)

    def newton():
        model = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-8)
        return model.fit(A, y).coef_[0]

    # Their tolerance bounds each entry, and our gradient must be as small as theirs.
    accuracy = Accuracy("gradient", gradient, 1e-8 * A.shape[1] ** 0.5)
    peer = measure("newton-cholesky", newton, accuracy, keep=True)
    accuracy = accuracy.within(gradient(peer.answer))
    compare(measure("rn.SPIR in IRLS", partial(irls, A, y, tol=1e-10), accuracy), peer, 2)
