"""The gallery's own code reaches each paper's conclusion."""

import numpy as np
import pytest

from docs.pictures import FOLDER, run


def medians(table, by, column="error"):
    return table.groupby(["algorithm", by])[column].median()


def test_each_conclusion_holds():
    page = run(FOLDER.parent / "gallery.md")

    # A cold start stalls far above the error of QR, which SPIR reaches.
    cold, refined = page["errors"].values()
    assert len(cold) == 50
    assert min(cold) > 100 * page["by_qr"]
    assert refined[-1] < 10 * page["by_qr"]

    # With no steps they are one method. Block Krylov is soon orders of magnitude nearer the best.
    excess = medians(page["depths"], "q", "error / best − 1")
    assert (page["depths"]["error / best − 1"] > -1e-12).all()
    assert (excess["block Krylov"] < excess["subspace iteration"]).iloc[1:].all()
    assert excess["block Krylov"][6] < 1e-4 * excess["subspace iteration"][6]

    # On an exponential spectrum, XTrace gains 3/2 as many digits for each product.
    errors = medians(page["budgets"].query("A == '0.7ⁱ'"), "matvecs")
    rates = {
        name: np.polyfit(errors[name].index, np.log(errors[name]), 1)[0]
        for name in ("Hutch++", "XTrace")
    }
    assert rates["XTrace"] / rates["Hutch++"] == pytest.approx(1.5, abs=0.15)
    errors = medians(page["budgets"].query("A == 'i⁻²'"), "matvecs")
    assert errors["XTrace"][120] < errors["Hutch++"][120] < errors["Hutchinson"][120] / 10

    # Each step of power iteration helps, and three come near to the best.
    ranks = page["ranks"].assign(ratio=lambda table: table["error"] / table["best"])
    ratios = medians(ranks, "k", "ratio").unstack().to_numpy()
    assert (np.diff(ratios, axis=0) < 0).all()
    assert ratios[3].max() < 1.2 < 1.8 < ratios[0].min()
