"""Running batches of probes through Lanczos, and counting their products."""

from functools import partial

from numpy.random import Generator

from randnla.backend.blas import quiet_blas
from randnla.backend.threads import spans
from randnla.classical.lanczos import Lanczos
from randnla.core.events import report
from randnla.core.memory import require_memory
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import fused_recurrence
from randnla.operators.views.hermitian import check_symmetry
from randnla.traces.krylov_space import KrylovSpace
from randnla.traces.quadrature import Rules, SpectralDensity
from randnla.traces.samples import BATCH, LEAST_PROBES, draw_probes, draw_probes_outside

_COPIES = 5  # vectors of memory to allow for each probe


class Sampler:
    """The Gauss rules of the probes so far, and of a deflated `space` if there is one.

    The first batch advances together with the space, and can be deepened. Later batches go straight
    to its depth. `spent` counts the products that were taken before either.
    """

    def __init__(
        self, A: Operator, distribution: str, space: KrylovSpace | None, spent: int, rng: Generator
    ) -> None:
        self.A = A
        self.space = space
        self.spent = spent
        self.resolved: SpectralDensity | None = None  # the deepest at which f has been finite
        self._distribution = distribution
        self._rng = rng
        self._batches: list[Rules] = []
        self._summed: Rules | None = None  # those of the space

    @property
    def count(self) -> int:
        """The number of probes."""
        return sum(batch.width for batch in self._batches)

    @property
    def steps(self) -> int:
        """The depth of the first batch."""
        return self._batches[0].steps

    @property
    def matvecs(self) -> int:
        """All the products so far."""
        total = self.spent + sum(batch.width * batch.steps for batch in self._batches)
        if self.space:
            total += self.space.matvecs
        return total

    def start(self, count: int) -> Lanczos:
        """Draw the first batch, and take its first step, which also shows if A is not Hermitian."""
        first = self._draw(count)
        checked = min(LEAST_PROBES, count)
        Z = first.vectors(checked)
        first.advance(1)

        # The recurrence gives back the product: Az = αz + βv, for the next vector v.
        alpha, beta = (require_finite(self.A, x[:checked, 0]) for x in first.coefficients())
        AZ = blocks.add(blocks.scale(Z, alpha), first.vectors(checked), beta)
        if self.space:  # The probes miss what lies in it.
            V, AV = self.space.first
            Z = blocks.join(Z, V[:, :LEAST_PROBES])
            AZ = blocks.join(AZ, AV[:, :LEAST_PROBES])
        check_symmetry(Z * len(Z) ** 0.5, AZ, self.A.name, self.A.accuracy)
        return first

    def deepen(self, first: Lanczos, steps: int) -> None:
        """Take the first batch, and the space, to so many steps in all."""
        self._batches = [self._rules(first, steps)]
        if self.space:
            self._summed = self._rules(self.space.lanczos, steps)

    def add(self, count: int) -> None:
        """Run more probes to the same depth."""
        for start, stop in spans(max(0, count), BATCH):
            self._batches.append(self._rules(self._draw(stop - start), self.steps))
            if report():
                return

    def spectrum(self, algorithm: object) -> SpectralDensity:
        """Return the rules so far, as a result of `algorithm`."""
        rules = Rules.joined(self._batches)
        return SpectralDensity._of(rules, self._summed, self.A.dtype, self.matvecs, algorithm)

    def _draw(self, count: int) -> Lanczos:
        """Begin a recurrence from each of so many new probes."""
        A = self.A
        n = A.shape[0]
        require_memory(_COPIES * n * count, A.dtype, f"A batch of {count} probes")
        if self.space:
            Z = draw_probes_outside(self.space.Q, count, A.dtype, self._rng)
        else:
            Z = draw_probes(self._distribution, (n, count), A.dtype, self._rng)
        return Lanczos(A.dot, Z, partial(fused_recurrence, A))

    def _rules(self, lanczos: Lanczos, steps: int) -> Rules:
        with quiet_blas(self.A.stored_entries):
            lanczos.advance(steps - lanczos.steps)
        return Rules.of(lanczos)


def sampling_cost(size: Size, matvecs: int) -> float:
    """Return what so many products take, in batches, with the recurrence that goes with them."""
    recurrence = costs.CALL + costs.stream(10 * size.n, size.dtype)
    return matvecs * (costs.product(size, BATCH) / BATCH + recurrence)
