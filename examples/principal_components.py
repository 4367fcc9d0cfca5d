"""The principal components of handwritten digits: how many matter, and what the first two show."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

import randnla as rn


def main(step=1):
    X, labels = (array[::step] for array in load_digits(return_X_y=True))
    fit = rn.pca(X, variance=0.95, rng=0)
    print(f"{len(fit.components)} components explain {fit.explained_variance_ratio.sum():.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    rn.plot.spectrum(fit, ax=left)
    points = right.scatter(*fit.scores[:, :2].T, c=labels, cmap="tab10", s=8)
    right.set(xlabel="first component", ylabel="second component")
    right.legend(
        *points.legend_elements(), title="digit", loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return figure


if __name__ == "__main__":
    main()
    plt.show()
