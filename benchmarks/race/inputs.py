"""Dense matrices of the kinds that people have: real where a package ships one, or simulated."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_sample_image

from benchmarks.real_problems import gpt2
from benchmarks.sparse_problems import flights

_PHOTOGRAPHS = ("flower.jpg", "china.jpg")
_HEIGHT, _WIDTH = 427, 640  # of both
_BAND_ENTRIES = 2**20  # Temporaries of this size are reused, where large ones are fresh memory.


class Matrix(ABC):
    """A recipe for a matrix, whose `shape` and `entries` are roughly known before it is made."""

    is_sparse = False

    @property
    @abstractmethod
    def shape(self): ...

    @property
    def entries(self):
        """How many numbers are stored."""
        return math.prod(self.shape)

    def is_valid(self):
        return True

    @abstractmethod
    def make(self, seed): ...


@dataclass(frozen=True)
class Table(Matrix):
    """A matrix whose sizes are its shape."""

    m: int
    n: int

    @property
    def shape(self):
        return self.m, self.n

    def bands(self):
        height = max(1, _BAND_ENTRIES // self.n)
        return [slice(start, start + height) for start in range(0, self.m, height)]


@cache
def _photograph(name):
    return load_sample_image(name)


@dataclass(frozen=True)
class Patches(Table):
    """Square colour patches of a photograph, cut to n values."""

    dtype: DTypeLike = float

    @property
    def _side(self):
        return math.ceil(math.sqrt(self.n / 3))

    def _count(self, height, width):
        return (height - self._side + 1) * (width - self._side + 1)

    def is_valid(self):
        return self._side <= _HEIGHT and self.m <= self._count(2 * _HEIGHT, 2 * _WIDTH)

    def make(self, seed):
        photograph = _photograph(_PHOTOGRAPHS[seed % 2])
        if self.m > self._count(_HEIGHT, _WIDTH):  # Its mirror images have more.
            photograph = np.pad(photograph, [(0, _HEIGHT), (0, _WIDTH), (0, 0)], "symmetric")
        windows = sliding_window_view(photograph, (self._side, self._side, 3))[:, :, 0]
        corners = windows.shape[:2]
        chosen = np.random.default_rng(seed).choice(math.prod(corners), self.m, replace=False)
        values = windows[np.unravel_index(chosen, corners)].reshape(self.m, -1)
        return values[:, : self.n].astype(self.dtype)


@dataclass(frozen=True)
class Points(Table):
    """Standardised patches, with a little noise so that none is repeated."""

    def is_valid(self):
        return Patches(self.m, self.n).is_valid()

    def make(self, seed):
        X = Patches(self.m, self.n).make(seed) + np.random.default_rng(seed).random(self.shape)
        return (X - X.mean(axis=0)) / X.std(axis=0)

    def labelled(self, sides, seed):
        """Return the points, and as targets some further values of each patch."""
        X = Points(self.m, self.n + sides).make(seed)
        return X[:, sides:], X[:, :sides].squeeze()


@dataclass(frozen=True)
class Digits(Table):
    """scikit-learn's handwritten digits, enlarged, turned and shifted in a frame of n pixels.

    As in MNIST, the corners are always blank, and the pixels near them nearly always.
    """

    def make(self, seed):
        return self.labelled(1, seed)[0]

    def labelled(self, sides, seed):
        """Return the images, and as targets the indicators of `sides` sets of digits."""
        rng = np.random.default_rng(seed)
        images, labels = load_digits(return_X_y=True)
        chosen = rng.integers(len(images), size=self.m)
        X = np.empty(self.shape)
        height = 20  # So many images share a distortion.
        for start in range(0, self.m, height):
            ink = images[chosen[start : start + height]] @ self._distortion(rng)
            X[start : start + height] = np.clip(ink / 8 - 0.5, 0, 1)
        sets = np.hstack([np.eye(10), rng.integers(2, size=(10, sides))])[:, :sides]
        return X, sets[labels[chosen]].squeeze()

    def _distortion(self, rng):
        """Return the 64×n matrix that interpolates an 8×8 image at the frame's pixels."""
        side = math.ceil(math.sqrt(self.n))
        pixels = (np.array(np.divmod(np.arange(self.n), side)) + 0.5) / side - 0.5
        linear = 11 * (np.eye(2) + rng.uniform(-0.12, 0.12, (2, 2)))
        places = linear @ pixels + 3.5 + rng.uniform(-0.5, 0.5, (2, 1))
        down, across = np.maximum(0, 1 - np.abs(places[:, None] - np.arange(8)[:, None]))
        return (down[:, None] * across).reshape(64, self.n)


@dataclass(frozen=True)
class Cells(Table):
    """Logarithms of single-cell counts: a few programmes over a flat tail of noise."""

    def make(self, seed):
        rng = np.random.default_rng(seed)
        rates = np.exp(0.6 * rng.standard_normal((30, self.n)) + rng.standard_normal(self.n) - 3)
        mixtures = rng.dirichlet(np.full(30, 0.1), self.m)
        X = np.empty(self.shape, np.float32)
        for rows in self.bands():
            X[rows] = np.log1p(rng.poisson(mixtures[rows] @ rates), dtype=np.float32)
        return X


@dataclass(frozen=True)
class Genotypes(Table):
    """Allele counts of m people from six mixed populations."""

    dtype: DTypeLike = np.int8

    def make(self, seed):
        rng = np.random.default_rng(seed)
        ancestry = rng.dirichlet(np.full(6, 0.3), self.m)
        frequencies = rng.random(self.n) / 2 + 0.05 * rng.standard_normal((6, self.n))
        frequencies = frequencies.clip(0.01, 0.99)
        X = np.zeros(self.shape, self.dtype)
        for _parent in range(2):
            for rows in self.bands():
                chances = ancestry[rows] @ frequencies
                X[rows] += rng.random(chances.shape, np.float32) < chances
        return X


@dataclass(frozen=True)
class Layer(Table):
    """The weights of a network: noise, with heavy-tailed scales on the rows and columns."""

    def make(self, seed):
        rng = np.random.default_rng(seed)
        W = rng.standard_normal(self.shape)
        W *= np.exp(0.3 * rng.standard_normal((self.m, 1)))
        W *= np.exp(0.3 * rng.standard_normal(self.n))
        return W.astype(np.float32)


def _some(X, m, n, seed):
    """Return m of the rows and n of the columns, in their order."""
    rng = np.random.default_rng(seed)
    rows = np.sort(rng.choice(X.shape[0], m, replace=False))
    columns = np.sort(rng.choice(X.shape[1], n, replace=False))
    return X[np.ix_(rows, columns)]


@dataclass(frozen=True)
class Embedding(Table):
    """GPT-2's token embedding, or a part of it, in float32."""

    def is_valid(self):
        return self.m <= 50_257 and self.n <= 768

    def make(self, seed):
        return _some(gpt2("wte.weight"), self.m, self.n, seed)


@dataclass(frozen=True)
class Weights(Table):
    """The 768×3,072 first MLP weights of GPT-2's layers, in float32: as many as give m rows."""

    def is_valid(self):
        return self.m <= 12 * 768 and self.n <= 3_072

    def make(self, seed):
        layers = (seed + np.arange(math.ceil(self.m / 768))) % 12
        stack = np.vstack([gpt2(f"h.{layer}.mlp.c_fc.weight") for layer in layers])
        return _some(stack, self.m, self.n, seed)


@dataclass(frozen=True)
class Flights(Matrix):
    """m flights from New York: two numbers, and dummies with no level dropped, so dependent."""

    m: int

    @property
    def shape(self):
        return self.m, 156

    def is_valid(self):
        return self.m <= 327_346

    def make(self, seed):
        table = flights(("carrier", "origin", "dest", "month", "hour"))[0]
        return _some(table, *self.shape, seed).toarray()


@dataclass(frozen=True)
class Covariance(Matrix):
    """A Gaussian process of length scale 2, with noise, at n points of twelve coordinates."""

    n: int
    noise: float = 0.05

    @property
    def shape(self):
        return self.n, self.n

    def make(self, seed):
        X = Points(self.n, 12).make(seed)
        K = cdist(X, X, "sqeuclidean")
        K /= -8
        np.exp(K, out=K)
        K[np.diag_indices(self.n)] += self.noise
        return K
