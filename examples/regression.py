"""Predict a pixel of a photograph from the patch above it, and watch the solver converge."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_image

import randnla as rn


def main(step=1):
    grey = load_sample_image("flower.jpg").mean(axis=2)
    windows = sliding_window_view(grey, (12, 11))[::step, ::step].reshape(-1, 12, 11)
    A, b = windows[:, :-1].reshape(len(windows), -1), windows[:, -1, 5]

    fit = rn.lstsq(A, b, rng=0)
    print(f"{type(fit.algorithm).__name__}: backward error {fit.backward_error:.0e}")
    print(f"RMS error {fit.residual_norm / len(b) ** 0.5:.2f}, in grey levels")
    print(f"differs from NumPy by {np.abs(fit.x - np.linalg.lstsq(A, b)[0]).max():.0e}")

    # Many penalties cost little more than one.
    mus = np.logspace(0, 8, 5)
    for mu, ridge in zip(mus, rn.ridge_path(A, b, mus, rng=0), strict=True):
        print(f"mu = {mu:.0e}: ‖x‖ = {np.linalg.norm(ridge.x):.2f}")

    events = []
    with rn.monitor(events.append):
        rn.SPIR(sampling_factor=8)(A, b, rng=0)
    return rn.plot.convergence(events).figure


if __name__ == "__main__":
    main()
    plt.show()
