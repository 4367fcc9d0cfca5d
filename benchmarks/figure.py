"""Draw docs/speed.png from the tables of docs/performance.md: ``python -m benchmarks.figure``."""

import re
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

DOCS = Path(__file__).parent.parent / "docs"
COLOURS = {"real data": "C1", "generated": "C0"}
REAL = "real_", "sparse_", "fixed_effects_flights", "torch_", "kernel_ridge_photograph"
TICKS = [0.5, 1, 2, 5, 10, 20]


def races():
    """Yield the name, kind of data and ratio of each row that has a peer."""
    case = work = ""
    for line in (DOCS / "performance.md").read_text("utf-8").splitlines():
        cells = [cell.strip() for cell in line.replace("`", "").split("|")[1:-1]]
        if len(cells) >= 5 and re.fullmatch(r"[\d.]+×", cells[4]) and "×" not in cells[2]:
            case, work = cells[0] or case, cells[1] or work
            peer = re.sub(r",? [\d.]+ s$", "", cells[3])
            is_real = (
                case.startswith(REAL)
                or "patches" in work
                or "embedding" in work
                or "flights" in work
            )
            kind = "real data" if is_real else "generated"
            yield f"{work} / {peer}", kind, float(cells[4][:-1])


def main():
    names, kinds, ratios = zip(*races(), strict=True)
    figure = Figure((9, 1 + 0.22 * len(names)), layout="constrained")
    ax, rows = figure.subplots(), range(len(names))
    ax.barh(rows, [ratio - 1 for ratio in ratios], left=1, color=[COLOURS[kind] for kind in kinds])
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xscale="log",
        xlabel="times as fast as the peer (†: not a first call)",
        ylim=(len(names), -1),
    )
    ax.set_yticks(rows, names, fontsize=8)
    ax.set_xticks(TICKS, map(str, TICKS))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.legend(handles=[Patch(color=colour, label=kind) for kind, colour in COLOURS.items()])
    figure.savefig(DOCS / "speed.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
