"""Dense matrices of real data, and their singular values.

GPT-2's weights are downloaded from Hugging Face at the first run: 550 MB.
"""

from functools import cache

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import eigsh
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

from benchmarks.harness import UnavailableError

_BAND_ENTRIES = 2**23


@cache
def gpt2(name):
    try:
        from huggingface_hub import hf_hub_download
        from safetensors import safe_open

        path = hf_hub_download("openai-community/gpt2", "model.safetensors")
    except (ImportError, OSError) as error:
        raise UnavailableError(f"GPT-2's weights cannot be had: {error}") from None
    with safe_open(path, "np") as weights:
        return weights.get_tensor(name)


def patches():
    photograph = load_sample_image("china.jpg") / 255
    found = extract_patches_2d(photograph, (15, 15), max_patches=125_000, random_state=0)
    return found.reshape(len(found), -1)


def true_values(X, k=None, *, centre):
    """Return the singular values, or the first k.

    Double precision has digits to spare for the leading values, even squared.
    """
    G = _short_gram(X.toarray() if issparse(X) else X, centre)
    if k is not None and len(G) > max(2_000, 40 * k):
        squares = eigsh(G, k, which="LA", tol=1e-10, return_eigenvectors=False)
    else:
        squares = np.linalg.eigvalsh(G)
    return np.sqrt(np.abs(np.sort(squares)[::-1][:k]))


def _short_gram(X, centre):
    """Square X on its short side, converting and centring a band at a time."""
    mean = X.mean(axis=0, dtype=float) if centre else np.zeros(X.shape[1])
    mean = np.broadcast_to(mean, X.shape)
    if X.shape[0] < X.shape[1]:
        X, mean = X.T, mean.T
    m, n = X.shape
    height = max(n, _BAND_ENTRIES // n)
    G = np.zeros((n, n))
    for start in range(0, m, height):
        band = X[start : start + height] - mean[start : start + height]
        G += band.T @ band
    return G
