"""Laplacians, meshes and tables of indicators."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def laplacian(i, j, weights, n):
    """Weights may have any phase. Their sizes go on the diagonal."""
    W = sp.coo_array((weights, (i, j)), shape=(n, n)).tocsr()
    W = W + W.conj().T
    return sp.csr_array(sp.diags_array(abs(W).sum(axis=1)) - W)


def grid(*shape, decades=0, seed=0):
    index = np.arange(np.prod(shape)).reshape(shape)
    axes = range(len(shape))
    i, j = (np.concatenate([np.delete(index, end, a).ravel() for a in axes]) for end in (-1, 0))
    return laplacian(
        i, j, 10 ** np.random.default_rng(seed).uniform(0, decades, len(i)), index.size
    )


def grid_spectrum(*shape):
    return np.sort(sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape))), None)


def random_graph(n, degree, decades=0, seed=0, phases=(1,)):
    rng = np.random.default_rng(seed)
    i, j = rng.integers(n, size=(2, int(n * degree / 2)))
    i, j = i[i < j], j[i < j]
    return laplacian(i, j, 10 ** rng.uniform(0, decades, len(i)) * rng.choice(phases, len(i)), n)


def balanced(L, *sides, seed=0):
    """Return a Gaussian vector or block that sums to zero on each component."""
    labels = connected_components(L)[1]
    members = sp.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    h = np.random.default_rng(seed).standard_normal((len(labels), *sides))
    return h - members.T @ (sp.diags_array(1 / np.bincount(labels)) @ (members @ h))


def indicators(*labels):
    blocks = [sp.csr_array((np.ones(len(x)), x, np.arange(len(x) + 1))) for x in labels]
    return sp.hstack(blocks, format="csr")


def table(m, levels, numbers=0, seed=0):
    """Factors with Zipf-like frequencies, a coarser one nested in the first, and covariates."""
    rng = np.random.default_rng(seed)
    labels = [(count * rng.random(m) ** 2).astype(int) for count in levels]
    covariates = (rng.standard_normal((m, numbers)) + 2) * 30.0 ** np.arange(numbers)
    return sp.hstack([indicators(*labels, labels[0] % 7), sp.csr_array(covariates)], format="csr")


def workers_and_firms(workers, firms, seed=0):
    """Each works for three firms that are near on a line, so the graph is poorly connected."""
    who = np.repeat(np.arange(workers), 3)
    where = who * firms // workers + np.random.default_rng(seed).integers(3, size=len(who))
    return indicators(who, where)
