"""What each way of finding 20 singular values costs, and how far off the worst of them is."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import randnla as rn


def main(step=1):
    A = load_sample_image("china.jpg")[::step, ::step].transpose(1, 2, 0) / 255
    A = A.reshape(-1, A.shape[2])
    truth = np.linalg.svdvals(A)[:20]

    power = rn.QBSVD(qb=rn.QB1())
    algorithms = {
        "one pass": rn.SinglePassSVD(),
        **{f"power, p = {p}": rn.replace(power, {"qb.rf.tsog.p": p}) for p in (0, 2, 6)},
        "block Krylov": rn.replace(power, {"qb.rf": rn.KrylovRF(depth=2)}),
        "certified": rn.KrylovSVD(),
    }
    table = rn.compare(algorithms, A, 20, error=lambda result: np.abs(result.s / truth - 1).max())
    print(table)

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, cost in zip(axes, ("products", "passes"), strict=True):
        rn.plot.error_against_cost(table, cost, ax=ax)
    return figure


if __name__ == "__main__":
    main()
    plt.show()
