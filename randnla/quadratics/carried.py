"""Carrying a preconditioner from one problem to the next, for as long as it pays."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.events import observed, standing_at
from randnla.core.repairs import may_repair, note, recording, repair
from randnla.core.results import amended
from randnla.core.starts import check_limits, start_for
from randnla.core.types import ArrayLike, eps
from randnla.operators.base import Operator
from randnla.quadratics.base import (
    Prepared,
    PreparedQuadratic,
    QuadraticResult,
    QuadraticSolver,
    Solve,
)

_SLOWER = 2  # A preconditioner has stopped paying when it takes so many times the steps.
_LEAST_STEPS = 20  # So few are allowed even if a fresh one took less, or has not been tried.

Lend: TypeAlias = Callable[[Operator, float, Generator], Solve]


@frozen(eq=False)
class Loan:
    """A preconditioner, apart from the problem that it was made for.

    Attributes
    ----------
    lend
        Makes a solve with it, for any G and μ.
    price
        The steps that cost as much as making another.
    pace
        The most steps for each digit that a fresh one has been seen to take.
    """

    lend: Lend
    price: int = 0
    pace: float = 0.0


class Preconditioning(Prepared):
    """A prepared solver with a fresh preconditioner, which `updated` lends to other problems."""

    def __init__(
        self,
        algorithm: QuadraticSolver,
        G: Operator,
        mu: float,
        solve: Solve,
        rng: Generator,
        loan: Loan,
    ) -> None:
        super().__init__(algorithm, G, mu, solve, rng)
        self._loan = loan

    @override
    def __call__(
        self,
        h: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        fit = super().__call__(h, x0=x0, tol=tol, maxiter=maxiter)
        if fit.converged:  # If threads race to note this, any of their figures will do.
            pace = max(self._loan.pace, fit.iterations / _digits(tol, self.G))
            self._loan = Loan(self._loan.lend, self._loan.price, pace)
        return fit

    @override
    def _carried(self, G: Operator | None, mu: float) -> PreparedQuadratic:
        if G is not None and G.dtype != self.G.dtype:
            return super()._carried(G, mu)
        G = self.G if G is None else G
        return _Borrowing(self.algorithm, G, mu, self._generator(), self._loan, self.repairs)


class _Borrowing(Prepared):
    """One with the preconditioner of another problem, until a solve shows it to be too slow."""

    _fresh: Any = None  # Its seed is fixed, so threads that race to make it make the same one.

    def __init__(
        self,
        algorithm: QuadraticSolver,
        G: Operator,
        mu: float,
        rng: Generator,
        loan: Loan,
        repairs: tuple[str, ...],
    ) -> None:
        super().__init__(algorithm, G, mu, loan.lend(G, mu, rng), rng)
        self._loan = loan
        self.repairs = repairs

    @override
    def __call__(
        self,
        h: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        if self._fresh is None and not may_repair():
            return super().__call__(h, x0=x0, tol=tol, maxiter=maxiter)
        return self._run(self.algorithm, self, h, x0, *check_limits(tol, maxiter))

    @staticmethod
    @observed
    def _run(
        algorithm: QuadraticSolver,
        this: "_Borrowing",
        h: ArrayLike,
        x0: Any,
        tol: float | None,
        maxiter: int | None,
    ) -> QuadraticResult:
        """Try the old preconditioner, and go on with a new one, as one call of `algorithm`."""
        steps = 0
        if this._fresh is None:
            with supervised():
                fit = this._solve(h, x0=x0, tol=tol, maxiter=this._budget(tol, maxiter))
            if fit.converged or is_stopped():
                note(*this.repairs)
                return fit
            x0 = fit.x
            steps = fit.iterations
            with standing_at(lambda: x0):
                this._remake()
        fresh, repairs = this._fresh
        note(*repairs)
        left = None if maxiter is None else maxiter - steps
        fit = fresh(h, **start_for(fresh, x0), tol=tol, maxiter=left)
        return amended(fit, iterations=steps + fit.iterations)

    def _budget(self, tol: float | None, maxiter: int | None) -> int:
        """Return the steps that the old one is worth. Half of `maxiter` is left for a new one."""
        usual = self._loan.pace * _digits(tol, self.G)
        steps = max(math.ceil(_SLOWER * usual), _LEAST_STEPS) + self._loan.price
        return steps if maxiter is None else min(steps, maxiter // 2)

    def _remake(self) -> None:
        with recording() as repairs:
            repair("the preconditioner of an earlier problem was too slow", "it was made again")
            fresh = super()._carried(None, self.mu)
        if isinstance(fresh, Preconditioning):  # It gets only the end of this solve to learn from.
            fresh._loan = Loan(fresh._loan.lend, fresh._loan.price, self._loan.pace)
        self._fresh = fresh, repairs

    @override
    def _carried(self, G: Operator | None, mu: float) -> PreparedQuadratic:
        if self._fresh is not None and isinstance(fresh := self._fresh[0], Prepared):
            return fresh._carried(G, mu)
        if self._fresh is not None or (G is not None and G.dtype != self.G.dtype):
            return super()._carried(G, mu)
        G = self.G if G is None else G
        return _Borrowing(self.algorithm, G, mu, self._generator(), self._loan, self.repairs)


def _digits(tol: float | None, G: Operator) -> float:
    return max(-math.log10(max(tol or 0, eps(G.dtype))), 1)
