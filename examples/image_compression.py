"""Compress a photograph to a given error, and let the SVD find the rank."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_sample_image

import randnla as rn


def main(step=1):
    image = load_sample_image("china.jpg")[::step, ::step]
    A = image.reshape(len(image), -1)  # Each row of pixels, with its three colours, as bytes.
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.1), layout="constrained")
    for ax, tol in zip(axes, (0.2, 0.1, 0.05), strict=True):
        U, s, Vh = result = rn.svd(A, tol=tol, rng=0)
        share = (U.size + Vh.size) / A.size
        print(f"rank {len(s):3}: error {result.error:.3f}, {share:.0%} as many numbers")
        ax.imshow(result.toarray().reshape(image.shape).clip(0, 255) / 255)
        ax.set_title(f"rank {len(s)}, error {result.error:.0%}")
        ax.set_axis_off()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
