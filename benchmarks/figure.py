"""Draw docs/speed.png from the tables of docs/performance.md: ``python -m benchmarks.figure``."""

import re
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

DOCS = Path(__file__).parent.parent / "docs"


def races():
    """Yield the name, ratio and goal of each row that has both."""
    work = ""
    for line in (DOCS / "performance.md").read_text("utf-8").splitlines():
        cells = [cell.strip(" *") for cell in line.replace("`", "").split("|")[1:-1]]
        if len(cells) == 6 and all(re.fullmatch(r"[\d.]+×", cell) for cell in cells[4:]):
            work, peer = cells[1] or work, re.sub(r",? [\d.]+ s$", "", cells[3])
            yield f"{work} / {peer}", float(cells[4][:-1]), float(cells[5][:-1])


def main():
    names, ratios, goals = zip(*races(), strict=True)
    figure = Figure((9, 1 + 0.24 * len(names)), layout="constrained")
    ax, rows = figure.subplots(), range(len(names))
    colours = ["C0" if ratio >= goal else "C3" for ratio, goal in zip(ratios, goals, strict=True)]
    ax.barh(rows, [ratio - 1 for ratio in ratios], left=1, color=colours)
    ax.scatter(goals, rows, marker="|", color="black", label="goal", zorder=3)
    ax.set(
        xscale="log", xlabel="times as fast as the peer; red misses its goal", ylim=(len(names), -1)
    )
    ax.set_yticks(rows, names, fontsize=8)
    ax.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.legend()
    figure.savefig(DOCS / "speed.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
