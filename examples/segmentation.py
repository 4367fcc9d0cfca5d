"""Cut a flower out of a photograph by its Laplacian: from two marks, and then from none."""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_sample_image

import randnla as rn


def laplacian(image):
    """Join each pixel to its four neighbours, the more weakly the more their colours differ."""
    index = np.arange(image[..., 0].size).reshape(image.shape[:2])
    i = np.concatenate([index[:-1].ravel(), index[:, :-1].ravel()])
    j = np.concatenate([index[1:].ravel(), index[:, 1:].ravel()])
    colours = image.reshape(-1, 3)
    weights = np.exp(-200 * np.sum((colours[i] - colours[j]) ** 2, axis=1)) + 1e-5
    W = sp.coo_array((weights, (i, j)), shape=(index.size, index.size))
    return sp.diags_array((W := W + W.T).sum(axis=1)) - W


def main(step=1):
    image = load_sample_image("flower.jpg")[::step, ::step] / 255
    L, shape = laplacian(image), image.shape[:2]

    # The chance that a random walk meets the centre before the frame (Grady, 2006).
    y, x = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij")
    centre, frame = (
        (np.hypot(x / 0.3, y / 0.45) < 1).ravel(),
        (np.maximum(abs(x), abs(y)) > 0.95).ravel(),
    )
    start = time.perf_counter()
    walk = rn.solve_psd(L + sp.diags_array(1.0 * (centre | frame)), 1.0 * centre, tol=1e-8, rng=0)
    flower = walk.x.reshape(shape) > 0.5
    redness = image[..., 0] - image[..., 1]
    print(f"{L.shape[0]:,} pixels solved for in {time.perf_counter() - start:.2f} s")
    inside, outside = redness[flower].mean(), redness[~flower].mean()
    print(f"redness {inside:.2f} inside, and redness {outside:.2f} outside")

    # The normalised cut (Shi and Malik, 2000): the second vector of Lx = λDx.
    w, V = rn.eigh(L, 2, which="smallest", B=sp.diags_array(L.diagonal()), rng=0)
    print(f"the least eigenvalues are {w[0]:.1e} and {w[1]:.1e}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3), layout="constrained")
    panels = {
        "photograph": image,
        "random walk": image * flower[..., None],
        "normalised cut": V[:, 1].reshape(shape),
    }
    for ax, (title, panel) in zip(axes, panels.items(), strict=True):
        ax.imshow(panel)
        ax.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main()
    plt.show()
