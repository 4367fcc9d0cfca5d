"""Running batches of probes through Lanczos, to a depth that suits the function."""

import math
from functools import partial

from numpy.random import Generator

from randnla.backend.blas import quiet_blas
from randnla.classical.lanczos import Lanczos
from randnla.core.events import report
from randnla.core.memory import require_memory
from randnla.core.types import Array
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import fused_recurrence
from randnla.operators.views.hermitian import check_symmetry
from randnla.traces.krylov_space import KrylovSpace
from randnla.traces.matrix_function import Function
from randnla.traces.quadrature import Rules, SpectralDensity
from randnla.traces.samples import draw_probes, on_sphere

BATCH = 32
_MOST_STEPS = 1024
_FIRST_STEPS = 8  # before the error of quadrature is first judged
_NEGLIGIBLE = 1e-6  # a relative error that is small enough, if no `tol` is set
_SLOW_GROWTH = 5  # The depth grows by one part in so many, when it is nearly enough.
_COPIES = 5  # vectors of memory to allow for each probe
_CHECKED = 8  # of the batch, and of the Krylov space, whose products test symmetry


class Sampler:
    """The rules so far. The first batch, with any deflated space, settles the depth."""

    def __init__(
        self,
        A: Operator,
        distribution: str,
        space: KrylovSpace | None,
        matvecs: int,
        rng: Generator,
    ) -> None:
        self._A = A
        self._distribution = distribution
        self._space = space
        self._rng = rng
        self.matvecs = matvecs
        self.count = 0
        self.steps = 0
        self.is_deep = False
        self.order = A.shape[0]
        self._batches: list[Rules] = []
        self._summed: Rules | None = None
        self.resolved: SpectralDensity | None = None  # the deepest at which f has been finite

    def start(
        self,
        f: Function | None,
        limit: int,
        steps: int | None,
        most: float,
        tol: float | None,
        patience: float = math.inf,
    ) -> bool:
        """Run the first batch, for so many steps or until that is deep enough for `f`.

        Return whether that took no more than `patience` steps; if not, it stops there.
        """
        space = self._space
        room = most - self.matvecs
        rank = space.block_size if space else 0
        affordable = room / steps - rank if steps else max(2, math.sqrt(max(room, 0)) / 3)
        self.count = int(min(limit, BATCH, affordable))
        if self.count < 2 or room < self.count + rank:
            least = self.matvecs + (2 + rank) * (steps or 1)
            raise ValueError(f"matvecs must be at least {least} for these settings, not {most}")
        deepest = steps or int(min(_MOST_STEPS, room / (self.count + rank)))
        spent = self.matvecs
        probes = self._lanczos(self._probes(self.count))
        self._check_symmetry(probes)
        depth = deepest if steps else min(_FIRST_STEPS, deepest)
        while True:
            with quiet_blas(self._A.stored_entries):
                for lanczos in [probes, space.lanczos] if space else [probes]:
                    lanczos.advance(depth - lanczos.steps)
            self._batches = [Rules.of(probes)]
            self.steps = probes.steps
            self.matvecs = spent + self.count * self.steps
            if space:
                self._summed = Rules.of(space.lanczos)
                self.matvecs += space.matvecs
            more = 0 if f is None or steps else self._steps_wanted(f, min(limit, room / depth), tol)
            self.is_deep = not more
            if report() or self.is_deep or depth == deepest:
                return True
            depth = min(deepest, depth + more)
            if depth > patience:
                return False

    def add(self, count: int) -> None:
        """Run more probes to the same depth."""
        for done in range(0, count, BATCH):
            width = min(BATCH, count - done)
            lanczos = self._lanczos(self._probes(width))
            with quiet_blas(self._A.stored_entries):
                lanczos.advance(self.steps)
            self._batches.append(Rules.of(lanczos))
            self.count, self.matvecs = self.count + width, self.matvecs + width * lanczos.steps
            if report():
                return

    def spectrum(self, algorithm: object) -> SpectralDensity:
        """Return the rules so far, as a result of `algorithm`."""
        rules = Rules.joined(self._batches)
        return SpectralDensity._of(rules, self._summed, self._A.dtype, self.matvecs, algorithm)

    def _steps_wanted(self, f: Function, probes: float, tol: float | None) -> int:
        """Return how much deeper to go, for errors that are small beside that of sampling."""
        spectrum = self.spectrum(None)
        mean, truncation = spectrum._mean(f)
        self.resolved = spectrum
        sampling = mean.spread * math.sqrt(self.count / probes)
        goal = max((tol / 4 if tol else _NEGLIGIBLE) * abs(mean.value), mean.bias - truncation)
        # What may hide at a singularity is a worst case, and widens only one side.
        hidden = max(mean.below, mean.above)
        allowed = max(goal, sampling)
        if truncation > max(goal, sampling / 3) or hidden > 4 * allowed:
            return max(4, self.steps // 2)
        return max(2, self.steps // _SLOW_GROWTH) if hidden > allowed else 0

    def _probes(self, count: int) -> Array:
        n = self.order
        require_memory(_COPIES * n * count, self._A.dtype, f"A batch of {count} probes")
        Z = draw_probes(self._distribution, (n, count), self._A.dtype, self._rng)
        if self._space is None:
            return Z
        Q = self._space.Q
        return on_sphere(Q.project_out(Q.project_out(Z)), n - Q.width)

    def _lanczos(self, Z: Array) -> Lanczos:
        return Lanczos(self._A.dot, Z, partial(fused_recurrence, self._A))

    def _check_symmetry(self, probes: Lanczos) -> None:
        """Take the first step, and recover from it the products of a few of the vectors."""
        c = min(_CHECKED, self.count)
        Z = probes.vectors(c)
        probes.advance(1)
        alpha, beta = (require_finite(self._A, x[:c, 0]) for x in probes.coefficients())
        AZ = blocks.add(blocks.scale(Z, alpha), probes.vectors(c), beta)
        if self._space:  # The probes miss what lies in it.
            V, AV = self._space.first
            Z = blocks.join(Z, V[:, :_CHECKED])
            AZ = blocks.join(AZ, AV[:, :_CHECKED])
        check_symmetry(Z * len(Z) ** 0.5, AZ, self._A.name, self._A.accuracy)


def sampling_cost(size: Size, matvecs: int) -> float:
    """Return what so many products take, in batches, with the recurrence that goes with them."""
    recurrence = costs.CALL + costs.stream(10 * size.n, size.dtype)
    return matvecs * (costs.product(size, BATCH) / BATCH + recurrence)
