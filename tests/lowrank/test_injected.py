"""PCA calls the SVD that it is given, believes what that returns, and still reads X as little."""

import attrs
import numpy as np
import pytest

import randnla as rn
from tests.matrices import distance, gaussian, orthogonality_loss

SHAPES = [(600, 30), (30, 600)]


def table(shape):
    return 5 + gaussian(shape) / np.sqrt(np.arange(1, shape[1] + 1))


def gram_svd(change):
    """Return a subclass that passes the built-in's matrix and result through `change`."""

    class Mine(rn.GramSVD):
        def __call__(self, A, *arguments, **options):
            return change(A, super().__call__(A, *arguments, **options))

    return Mine()


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_subclass_is_given_the_centred_matrix_and_a_whole_svd(shape, scale):
    X = table(shape)
    C = (X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if scale else 1)
    seen = []

    def look(A, result):
        U, s, Vh = result
        seen.append(result[0] is result.U is U)
        assert distance(A.toarray(), C) < 1e-13
        assert orthogonality_loss(U) < 1e-13
        assert distance(U * s, C @ Vh.T) < 1e-12
        return U, s, Vh

    fit = rn.PrincipalComponents(svd=gram_svd(look), scale=scale)(X, 4, rng=0)
    assert seen == [True]
    truth = np.linalg.svdvals(C)[:4] ** 2 / (len(X) - 1)
    assert fit.explained_variance == pytest.approx(truth, rel=1e-10)


def negated_in_place(A, result):
    result.Vh[0] *= -1
    return result


def shortened(A, result):
    return attrs.evolve(result, U=result.U[:, :2], s=result.s[:2], Vh=result.Vh[:2])


@pytest.mark.parametrize("change", [negated_in_place, shortened])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_scores_follow_the_axes_that_a_subclass_returns(shape, change):
    X = table(shape)
    fit = rn.PrincipalComponents(svd=gram_svd(change))(X, 4, rng=0)
    assert distance(fit.scores, (X - X.mean(axis=0)) @ fit.components.T) < 1e-13


@pytest.mark.parametrize("shape", SHAPES)
def test_a_subclass_that_only_watches_costs_no_pass(shape):
    watched = rn.PrincipalComponents(svd=gram_svd(lambda A, result: result))
    assert watched(rn.counted(table(shape)), 4, rng=0).passes == 2


def test_an_estimator_reads_a_tall_table_once(monkeypatch):
    estimators = pytest.importorskip("randnla.estimators")
    X = table((600, 30))
    counted = rn.counted(X)
    monkeypatch.setattr("randnla.estimators.decomposition.as_operator", lambda *_, **__: counted)
    estimators.PCA(4, algorithm=gram_svd(lambda A, result: result)).fit(X)
    assert counted.passes == 1


def test_a_stream_refuses_a_call_that_it_would_pass_over():
    class Renamed(rn.SinglePassSVD): ...

    class Overridden(rn.SinglePassSVD):
        def __call__(self, *arguments, **options): ...

    rn.StreamingSVD((20, 10), 2, algorithm=Renamed())
    with pytest.warns(UserWarning, match="Overridden overrides __call__"):
        rn.StreamingSVD((20, 10), 2, algorithm=Overridden())
