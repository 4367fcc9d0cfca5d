"""The iterations of sketch-and-precondition against the size of its sketch."""

import matplotlib.pyplot as plt

import randnla as rn


def main(m=20_000, n=100):
    A, b, _ = rn.testing.least_squares_problem(m, n, cond=1e8, residual=1e-3, rng=0)
    grid = {"solver": [rn.LSQR(), rn.HeavyBall()], "sampling_factor": [3, 4, 6, 10, 20, 40]}
    table = rn.sweep(rn.SPIR(), grid, A, b)
    for row in table[:6]:
        print(f"{row['algorithm']}: {row['iterations']} iterations")
    ax = rn.plot.sweep(table, "sampling_factor", "iterations")
    ax.set(xscale="log", xlabel="rows of the sketch for each column")
    return ax.figure


if __name__ == "__main__":
    main()
    plt.show()
