"""Race NumPy and scikit-learn on the colour patches of a photograph that scikit-learn ships."""

import os
import time

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_image
from sklearn.utils.extmath import randomized_svd

import randnla as rn

SIDE, RANK = 15, 50


def patches(every):
    """Return some of the 15×15 patches as rows, and the brightness of the pixel under each."""
    image = load_sample_image("china.jpg") / 255
    windows = sliding_window_view(image, (SIDE, SIDE), axis=(0, 1))
    i, j = np.divmod(np.arange(0, windows.shape[0] * windows.shape[1], every), windows.shape[1])
    brightness = np.pad(image.mean(axis=2), ((0, 1), (0, 0)), mode="reflect")
    return windows[i, j].reshape(len(i), -1), brightness[i + SIDE, j + SIDE // 2]


def race(contestants, accuracy):
    seconds = []
    for name, run in contestants.items():
        start = time.perf_counter()
        answer = run()
        seconds.append(time.perf_counter() - start)
        print(f"  {name:<24}{seconds[-1]:6.2f} s   {accuracy(answer)}")
    print(f"  speed-up: {seconds[1] / seconds[0]:.1f}×")


def main(every=2):
    os.environ["RANDNLA_COMPILE_AT_ONCE"] = "1"  # Show a process that has earned its kernels.
    A, b = patches(every)
    print("Warming up; the first run on a machine compiles the kernels.")
    rn.SPIR()(A[:20_000], b[:20_000], rng=0)
    rn.svd(A[:20_000], 5, rng=0)

    def residuals(x):
        r = b - A @ x
        optimality = np.linalg.norm(A.T @ r) / (np.linalg.norm(A) * np.linalg.norm(r))
        return f"‖r‖ = {np.linalg.norm(r):.12f}, ‖Aᵀr‖/‖A‖‖r‖ = {optimality:.0e}"

    print(f"\nLeast squares: predicting a pixel from the patch above, {len(A):,}×{A.shape[1]}")
    contestants = {
        "rn.lstsq": lambda: rn.lstsq(A, b, rng=0).x,
        "numpy.linalg.lstsq": lambda: np.linalg.lstsq(A, b)[0],
    }
    race(contestants, residuals)

    truth = np.sqrt(np.linalg.eigvalsh(A.T @ A)[::-1][:RANK])
    print(f"\nRank-{RANK} SVD of the same matrix")
    contestants = {
        "rn.svd": lambda: rn.svd(A, RANK, rng=0).s,
        "sklearn randomized_svd": lambda: randomized_svd(A, RANK, random_state=0)[1],
    }
    race(contestants, lambda s: f"worst singular value off by {np.abs(s / truth - 1).max():.0e}")


if __name__ == "__main__":
    main()
