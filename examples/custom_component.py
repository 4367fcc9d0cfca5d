"""Write a range finder, hold it to the contract, and try it inside a pipeline."""

import numpy as np
from attrs import frozen
from sklearn.datasets import load_sample_image

import randnla as rn


@frozen(kw_only=True)
class SharpenedColumns(rn.RangeFinder):
    """Start from some of the matrix's own columns, and take steps of subspace iteration."""

    steps: int = 1
    selector: rn.ColumnSelector = rn.ROCS1(tsog=rn.TSOG1(p=0))

    def __call__(self, A, k, *, rng=None):
        Q = np.linalg.qr(A.columns(self.selector(A, k, rng=rng))).Q
        for _ in range(self.steps):
            Q = np.linalg.qr(A @ np.linalg.qr(A.H @ Q).Q).Q
        return Q


def main(step=1):
    rn.testing.check(SharpenedColumns())

    mine = rn.QBSVD(qb=rn.QB1(rf=SharpenedColumns()))
    print(mine)
    algorithms = {f"{steps} steps": rn.replace(mine, {"qb.rf.steps": steps}) for steps in range(3)}
    A = load_sample_image("china.jpg")[::step, ::step].mean(axis=2)
    print(rn.compare(algorithms | {"best": rn.DirectSVD()}, A, 20, seeds=3))


if __name__ == "__main__":
    main()
