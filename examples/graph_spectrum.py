"""The spectrum of the graph that joins each handwritten digit to its nearest neighbours."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_digits
from sklearn.neighbors import kneighbors_graph

import randnla as rn


def main(step=1):
    nearest = kneighbors_graph(load_digits().data[::step], 8)
    G = nearest.maximum(nearest.T)

    # tr G³ counts each triangle six times. The cube is never formed.
    cubes = rn.trace(aslinearoperator(G) ** 3, matvecs=200, rng=0)
    low, high = (bound / 6 for bound in cubes.interval(0.99))
    print(f"from {low:.0f} to {high:.0f} triangles; in truth {(G @ G).multiply(G).sum() / 6:.0f}")

    # Each eigenvalue near 1 of the normalised adjacency matrix is a cluster.
    weights = np.ravel(G.sum(axis=1)) ** -0.5
    N = rn.scaled(G, rows=weights, columns=weights)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    rn.plot.spectral_density(rn.spectral_density(N, rng=0), ax=left)
    rn.plot.spectrum(rn.eigh(N, 25, which="largest", rng=0), ax=right).set_yscale("linear")
    return figure


if __name__ == "__main__":
    main()
    plt.show()
