"""The error of the randomized SVD against its rank, for 0 to 3 products of power iteration."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_sample_image

import randnla as rn


def main(step=1):
    A = load_sample_image("china.jpg")[::step, ::step].mean(axis=2)
    grid = {"qb.rf.tsog.p": [0, 1, 2, 3], "k": [5, 10, 20, 40, 80]}
    with rn.literal():
        table = rn.sweep(rn.QBSVD(qb=rn.QB1(), s=0), grid, A, error="spectral")
    print(table)
    return rn.plot.sweep(table, "k").figure


if __name__ == "__main__":
    main()
    plt.show()
