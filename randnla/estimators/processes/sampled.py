"""The marginal likelihood and its gradient, from products with the kernel matrix.

`Whitening` gives a P near the covariance H of the observations, and B = THTᵀ near I. Then::

    yᵀH⁻¹y = (Ty)ᵀB⁻¹(Ty)
    log det H = log det P + tr log B
    tr(H⁻¹·∂H) = tr(P⁻¹·∂P) + tr(B^(−1/2)T·∂H·TᵀB^(−1/2) − T·∂P·Tᵀ)

One Lanczos run on B, from Ty and from random probes, gives them all. Only the last trace in each
line is sampled, and those vanish as P nears H. The pivots and the probes are the same at every θ.

References
----------
Gardner, Pleiss, Bindel, Weinberger and Wilson (2018). GPyTorch: blackbox matrix-matrix Gaussian
process inference with GPU acceleration. Wenger, Pleiss, Hennig, Cunningham and Gardner (2022).
Preconditioning for scalable Gaussian process hyperparameter optimization.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.backend.blas import quiet_blas
from randnla.classical.lanczos import Lanczos, gauss_rule, radau_rule, tridiagonal_eigenpairs
from randnla.core.streams import Key, draw_key, tile_generator
from randnla.core.types import Array, eps
from randnla.estimators.processes.covariance import Covariance, Observations, sum_over_tiles
from randnla.estimators.processes.exact import log_density
from randnla.estimators.processes.whitening import Whitening, choose_pivots
from randnla.traces.samples import Mean, draw_probes

PROBES = 15  # With one target, they fill the widest block of the compiled loops.
_MOST_STEPS = 300
_GROWTH = 8  # The depth grows by one part in so many, between looks at the error.
_QUADRATURE_ERROR = 2e-3  # nats
_MOST_ROUNDING = 1.0  # nats
_INFORMATION_ERROR = 0.2  # relative: it only scales the steps of a search
_FLOOR = 0.99  # below the eigenvalues of B


@frozen(eq=False)
class SampledLikelihood:
    """That of a kernel with no foreign part, as a function of θ."""

    kernel: Any
    data: Observations
    pivots: Array
    key: Key

    @classmethod
    def near(
        cls, theta: Array, kernel: Any, data: Observations, rng: Generator
    ) -> "SampledLikelihood":
        """Draw the probes, and pivots that suit this θ."""
        pivots = choose_pivots(Covariance.of(kernel, theta), data, rng)
        return cls(kernel, data, pivots, draw_key(rng))

    def __call__(self, theta: Array, eval_gradient: bool = False) -> Any:
        """Return the value, or that and the gradient."""
        estimate = self.at(theta)
        return (estimate.value, estimate.derivatives()[0]) if eval_gradient else estimate.value

    def at(self, theta: Array) -> "Evaluation":
        """Return the value with its error, and the means to differentiate it."""
        Y = self.data.Y
        Z = draw_probes("rademacher", (len(Y), PROBES), Y.dtype, tile_generator(self.key, 0))
        return Evaluation(Covariance.of(self.kernel, theta), self.data, self.pivots, Z)


class Evaluation:
    """The log likelihood at one θ.

    Attributes
    ----------
    value, error
        The estimate, and the radius of its 95% interval. A run that is cut short errs low.
    converged
        Whether quadrature and rounding add little to the error of sampling.
    """

    def __init__(self, covariance: Covariance, data: Observations, pivots: Array, Z: Array) -> None:
        self._covariance = covariance
        self._data = data
        self._Z = Z
        self._P = Whitening(covariance, data, pivots)
        n, t = data.Y.shape

        self._run = _Run(self._P.whitened, np.hstack([self._P.forward(data.Y), Z]))
        truncation = math.inf
        while truncation > _QUADRATURE_ERROR and self._run.advance():
            # The two rules lie on either side of each form.
            low_misfit, misfit = self._run.forms(np.reciprocal)[:, :t].sum(axis=1)
            logs, low_logs = self._run.forms(np.log)[:, t:]
            truncation = (abs(misfit - low_misfit) + t * np.abs(logs - low_logs).mean()) / 2

        # Each eigenvalue of P, and each product with B, errs by about eps·‖G‖. The sums err too.
        amplified = self._P.size * (t * len(pivots) + misfit / math.sqrt(n))
        summed = math.sqrt(n) * (misfit + t * (abs(self._P.logdet) + n))
        rounding = eps(Z.dtype) * (amplified + summed)
        samples = log_density(misfit, self._P.logdet + logs, data.Y)
        mean = Mean.of_forms(samples, truncation + rounding)
        self.value = float(mean.value)
        self.error = mean.radius()
        self.converged = bool(truncation <= _QUADRATURE_ERROR and rounding <= _MOST_ROUNDING)

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient, and a V for `information`, in one pass over ∂K/∂θ."""
        covariance = self._covariance
        X, Y, _ = self._data
        n, t = Y.shape
        A = self._P.backward(self._run.applied(np.reciprocal, slice(t)))
        U = self._P.backward(self._run.applied(_inverse_root, slice(t, None)))

        # The gradient is ½⟨AAᵀ − t·mean(uuᵀ), ∂H/∂θ⟩, less what the probes are known to miss.
        left = np.hstack([A, U])
        right = np.hstack([A, -t / U.shape[1] * U])

        # One sum of the targets stands for them all in the information. The likelihood is the same
        # for any rotation of them, and after this one no two can cancel.
        rotation = np.linalg.eigh(Y.T @ A).eigenvectors
        a = A @ rotation.sum(axis=1)

        def add(I: slice, J: slice, total: Array) -> None:
            weights = left[I] @ right[J].T
            for slot, derivative in covariance.derivatives(X[I], X[J], n * n):
                total[slot, n] += np.vdot(weights, derivative) * (1 if I == J else 2)
                total[slot, I] += derivative @ a[J]
                if I != J:
                    total[slot, J] += a[I] @ derivative

        totals = sum_over_tiles(add, n, shape=(covariance.n_dims, n + 1))
        contracted = totals[:, n] + np.sum(left * right) * covariance.noise_gradient()
        V = totals[:, :n].T + np.outer(a, covariance.noise_gradient())
        return (contracted - t * self._P.trace_errors(self._Z)) / 2, V

    def information(self, V: Array) -> Array:
        """Return ½VᵀH⁻¹V, roughly, for V = (∂H/∂θ)·H⁻¹y: a stand-in for minus the Hessian.

        References
        ----------
        Gilmour, Thompson and Cullis (1995). Average information REML: an efficient algorithm for
        variance parameter estimation in linear mixed models.
        """
        # On orthonormal columns, a rough solve is as good for the flat directions as for the steep.
        Q, R = np.linalg.qr(self._P.forward(V))
        run = _Run(self._P.whitened, Q)
        while run.advance():
            low, high = run.forms(np.reciprocal)
            if np.all(high - low <= _INFORMATION_ERROR * low):
                break
        root = run.applied(_inverse_root, slice(None)) @ R
        return root.T @ root / 2


class _Run:
    """Lanczos on B from each of some vectors z, with the basis kept."""

    def __init__(self, product: Callable[[Array], Array], start: Array) -> None:
        self._lanczos = Lanczos(product, start)
        self._basis: list[Array] = []
        self._entries = len(start) ** 2

    def advance(self) -> bool:
        """Take a few more steps, and tell whether any was left to take."""
        before = self._lanczos.steps
        depth = min(before + 1 + before // _GROWTH, _MOST_STEPS)
        with quiet_blas(self._entries):
            while self._lanczos.steps < depth and not self._lanczos.is_finished:
                self._basis.append(self._lanczos.vectors(len(self._lanczos.lengths)))
                self._lanczos.advance(1)
        return self._lanczos.steps > before

    def forms(self, f: Callable[[Array], Array]) -> Array:
        """Return each zᵀf(B)z by Gauss's rule, and in a second row by Radau's."""
        alpha, beta = self._lanczos.coefficients()
        rules = gauss_rule(alpha, beta), radau_rule(alpha, beta, _FLOOR)
        means = [np.vecdot(weights, f(np.maximum(nodes, _FLOOR))) for nodes, weights in rules]
        return np.array(means) * self._lanczos.lengths**2

    def applied(self, f: Callable[[Array], Array], J: slice) -> Array:
        """Return f(B)z for some of the vectors."""
        alpha, beta = self._lanczos.coefficients()
        nodes, Y = tridiagonal_eigenpairs(alpha[J], beta[J])
        coordinates = np.einsum("vij,vj->iv", Y, f(np.maximum(nodes, _FLOOR)) * Y[:, 0])
        coordinates *= self._lanczos.lengths[J]
        return np.asarray(sum(V[:, J] * c for V, c in zip(self._basis, coordinates, strict=True)))


def _inverse_root(x: Array) -> Array:
    return x**-0.5
