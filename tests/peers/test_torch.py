"""PyTorch's tensors, on its CPU build."""

import pickle
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import randnla as rn
from tests.matrices import distance, gaussian, hermitian, ridge_solution, with_spectrum
from tests.storages import PIPELINES, assert_same

torch = pytest.importorskip("torch")

D = with_spectrum(5000, 130, 0.9 ** np.arange(130))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16", "i4", "?"])
def test_every_hook(dtype):
    entries = gaussian((40, 7), dtype if dtype[0] in "fc" else "f8").astype(dtype)
    for tensor in (X := torch.from_numpy(entries), X.mH):
        assert rn.testing.check(rn.on_device(tensor)) is None


@pytest.mark.parametrize("name", PIPELINES)
def test_one_seed_gives_the_answer_that_memory_does(name):
    A = with_spectrum(600, 30, 0.7 ** np.arange(30))
    assert_same(PIPELINES[name](rn.on_device(torch.from_numpy(A))), PIPELINES[name](A))


def test_a_bare_tensor_gives_numpy_arrays_and_a_wrapped_one_tensors():
    A, b = torch.from_numpy(D), torch.from_numpy(gaussian(5000))
    assert {type(x) for x in rn.svd(A, 3, rng=0)} == {np.ndarray}
    assert {type(x) for x in rn.svd(rn.on_device(A), 3, rng=0)} == {torch.Tensor}
    x = rn.lstsq(rn.on_device(A), b, rng=0).x
    assert distance(D @ x.numpy(), D @ np.linalg.lstsq(D, b.numpy())[0]) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(dtype):
    A = torch.from_numpy(100 * D).to(dtype)
    s = rn.svd(rn.on_device(A), 5, rng=0).s
    assert s.dtype == torch.float32
    assert distance(s.numpy(), np.linalg.svdvals(A.double().numpy())[:5]) < 1e-4


def test_what_numpy_cannot_read_is_wrapped_by_itself_and_read_without_gradients():
    for A in (torch.from_numpy(D).requires_grad_(), torch.from_numpy(D).bfloat16()):
        fit = rn.pca(A, 4, rng=0)
        assert not fit.scores.requires_grad
        truth = np.linalg.eigvalsh(np.cov(A.detach().double().numpy().T))[::-1][:4]
        assert distance(fit.explained_variance.numpy(), truth) < 2e-3


def test_a_sparse_tensor_is_refused():
    with pytest.raises(TypeError, match="must be dense"):
        rn.svd(torch.eye(5).to_sparse(), 2)


def test_the_hessian_example(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    example = Path(__file__).parents[2] / "examples" / "hessian_spectrum.py"
    H, top, trace = runpy.run_path(str(example))["main"](10)
    plt.close("all")
    w, (low, high) = np.linalg.eigvalsh(H.toarray()), trace.interval(0.9999)
    assert distance(top.w.numpy(), w[::-1][:5]) < 1e-3
    assert low <= w.sum() <= high


W = 0.7 ** np.arange(300)
H = torch.from_numpy(hermitian(300, W).astype("f4"))


def pair(matrix, **options):
    return rn.on_device((matrix.__matmul__,) * 2, shape=matrix.shape, like=matrix, **options)


@pytest.mark.parametrize("view", [rn.on_device, lambda H: pair(H, takes_blocks=True)])
def test_autocast_changes_no_answer_and_is_left_on(view):
    expected = rn.NystromEVD()(H.numpy(), 30, rng=0).w
    with torch.autocast("cpu"):
        w = rn.NystromEVD()(view(H), 30, rng=0).w
        assert (H @ H).dtype == torch.bfloat16
    assert np.abs(w.numpy() - expected).max() < 4e-6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_functions_in_half_precision_are_as_symmetric_as_they_can_be(dtype):
    A = pair(((H + H.T) / 2).to(dtype))
    assert A.accuracy == torch.finfo(dtype).eps
    assert np.abs(rn.eigh(A, 3, psd=True, rng=0).w.numpy() - W[:3]).max() < A.accuracy
    low, high = rn.spectral_density(A, matvecs=200, rng=0).trace(np.square).interval(0.9999)
    assert low <= W @ W <= high


def test_a_path_is_stacked_and_a_prepared_solver_pickles():
    A, b = rn.on_device(torch.from_numpy(D[:400])), gaussian(400)
    truth = ridge_solution(D[:400], b, 2)
    assert distance(rn.ridge_path(A, b, [1, 2], rng=0).x.numpy()[1], truth) < 1e-10
    solve = pickle.loads(pickle.dumps(rn.SPIR().prepare(A, mu=2, rng=0)))
    assert distance(solve(b).x.numpy(), truth) < 1e-10
