"""Sketch-and-solve on a coherent matrix, whose few rows that matter uniform sampling misses."""

import matplotlib.pyplot as plt
import numpy as np

import randnla as rn


def main(m=8000, n=40):
    rng = np.random.default_rng(0)
    A = rn.testing.coherent(m, n) + 1e-4 * rng.standard_normal((m, n))
    b = A @ rng.standard_normal(n) + 1e-3 * rng.standard_normal(m)
    least = rn.lstsq(A, b, rng=0).residual_norm

    def excess(fit):
        return np.linalg.norm(A @ fit.x - b) / least - 1

    sketches = [rn.Gaussian(), rn.SASO(), rn.SRFT(), rn.Sampling()]
    grid = {"sketch": sketches, "sampling_factor": [2, 4, 8, 16, 32]}
    table = rn.sweep(rn.SketchAndSolve(), grid, A, b, error=excess)
    for sketch in sketches:
        last = [row["error"] for row in table if row["sketch"] == sketch][4::5]
        print(f"{sketch!r}: the residual is too long by {np.median(last):.3f}")
    ax = rn.plot.sweep(table, "sampling_factor")
    ax.set(xscale="log", xlabel="rows of the sketch for each column", ylabel="excess residual")
    return ax.figure


if __name__ == "__main__":
    main()
    plt.show()
