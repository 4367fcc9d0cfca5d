"""Race NumPy, SciPy and scikit-learn on the colour patches of a photograph."""

import time

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.linalg import svds
from sklearn import decomposition, linear_model
from sklearn.datasets import load_sample_image
from sklearn.utils.extmath import randomized_svd

import randnla as rn
from randnla import estimators

SIDE, RANK = 15, 50
LEVEL = 1.15  # Timings within this factor of each other are a draw.


def patches(every):
    """Return some of the 15×15 patches as rows, and the brightness of the pixel under each."""
    image = load_sample_image("china.jpg") / 255
    windows = sliding_window_view(image, (SIDE, SIDE), axis=(0, 1))
    i, j = np.divmod(np.arange(0, windows.shape[0] * windows.shape[1], every), windows.shape[1])
    brightness = np.pad(image.mean(axis=2), ((0, 1), (0, 0)), mode="reflect")
    return windows[i, j].reshape(len(i), -1), brightness[i + SIDE, j + SIDE // 2]


def race(title, accuracy, contestants):
    """Time each at the better of two runs, and compare the first with the fastest of the rest."""
    print(f"\n{title}")
    seconds = dict.fromkeys(contestants, np.inf)
    for name, run in contestants.items():
        for _ in range(2):
            start, answer = time.perf_counter(), run()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
        print(f"  {name:<28}{seconds[name]:6.2f} s   {accuracy(answer)}")
    ours, *peers = seconds.values()
    ratio = min(peers) / ours
    verdict = "faster than" if ratio > LEVEL else "level with" if ratio > 1 / LEVEL else "behind"
    print(f"  {ratio:.1f}×: {verdict} the fastest of the others")


def value_accuracy(A):
    truth = np.sqrt(np.linalg.eigvalsh(A.T @ A)[::-1][:RANK])
    return lambda s: f"worst singular value off by {np.abs(np.sort(s)[::-1] / truth - 1).max():.0e}"


def main(every=2):
    A, b = patches(every)
    print(f"{len(A):,} patches of {A.shape[1]} values each.")

    def pca(module):
        (model := module.PCA(RANK, random_state=0)).fit_transform(A)
        return model.singular_values_

    def ridge(module):
        model = module.Ridge().fit(A, b)
        return np.append(model.coef_, model.intercept_)

    def objective(x):
        return f"objective = {np.sum((b - A @ x[:-1] - x[-1]) ** 2) + x[:-1] @ x[:-1]:.12f}"

    race(
        f"PCA({RANK}).fit_transform",
        value_accuracy(A - A.mean(axis=0)),
        {"randnla": lambda: pca(estimators), "scikit-learn": lambda: pca(decomposition)},
    )
    race(
        "Ridge().fit: predicting a pixel from the patch above",
        objective,
        {"randnla": lambda: ridge(estimators), "scikit-learn": lambda: ridge(linear_model)},
    )
    race(
        "Least squares: the same, with no penalty",
        lambda x: f"‖r‖ = {np.linalg.norm(b - A @ x):.12f}",
        {
            "rn.lstsq": lambda: rn.lstsq(A, b, rng=0).x,
            "numpy.linalg.lstsq": lambda: np.linalg.lstsq(A, b)[0],
        },
    )
    race(
        f"Rank-{RANK} SVD",
        value_accuracy(A),
        {
            "rn.svd": lambda: rn.svd(A, RANK, rng=0).s,
            "randomized_svd": lambda: randomized_svd(A, RANK, random_state=0)[1],
            "svds, by PROPACK": lambda: svds(A, RANK, solver="propack", v0=np.ones(len(A)))[1],
        },
    )


if __name__ == "__main__":
    main()
