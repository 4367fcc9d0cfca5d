"""What is put in a slot is what runs, and a wrong answer from it is named as such."""

import attrs
import numpy as np
import pytest

import randnla as rn
from randnla.core.components import stands_for_call
from randnla.core.errors import supervised
from randnla.testing.problems import PROBLEMS
from tests.extending.slots import SLOTS


class Reached(BaseException):
    """No driver catches this."""


def subclass_of(built_in, call):
    """Return its twin, of a subclass that overrides ``__call__`` and nothing else."""
    kind = type(f"My{type(built_in).__name__}", (type(built_in),), {"__call__": call})
    return kind(**attrs.asdict(built_in, recurse=False))


def is_reached(slot, built_in):
    def call(*_, **__):
        raise Reached

    try:
        with supervised():
            slot.run(subclass_of(built_in, call))
    except Reached:
        return True
    return False


@pytest.mark.parametrize("slot", SLOTS, ids=str)
def test_a_subclass_of_any_built_in_is_called(slot):
    assert [type(one).__name__ for one in slot.fitting if not is_reached(slot, one)] == []


@pytest.mark.parametrize("slot", SLOTS, ids=str)
def test_it_is_called_as_often_as_a_class_that_inherits_nothing(slot):
    """A driver might call it once, and then take an inherited short cut."""
    usual = slot.usual
    calls = []

    def call(self, *arguments, **options):
        calls.append(self)
        return usual(*arguments, **options)

    interface = next(p.interface for p in PROBLEMS if isinstance(usual, p.interface))
    interface = rn.Orth if isinstance(usual, rn.Orth) else interface
    heir = subclass_of(usual, call)
    stranger = type("Mine", (interface,), {"__call__": call})()
    with supervised():
        slot.run(heir)
        slot.run(stranger)
    assert sum(one is heir for one in calls) == sum(one is stranger for one in calls) > 0


def bare(answer):
    """Return the one array or number that a result is mainly about."""
    if isinstance(answer, tuple):
        return answer[0]
    return getattr(answer, "x", getattr(answer, "value", None))


def transposed(answer):
    """Transpose the last matrix of a tuple, as in giving V for Vh. Misshape any other answer."""
    if hasattr(answer, "x"):
        return rn.Iterate(x=answer.x[:-1], iterations=1, converged=True)
    if not isinstance(answer, tuple):
        return answer[:, None] if answer.ndim == 1 else np.eye(*answer.shape)[:-1]
    last = max(i for i, part in enumerate(answer) if part.ndim == 2)
    is_square = answer[last].shape[0] == answer[last].shape[1]
    wrong = answer[last][:-1, :-1] if is_square else answer[last].T
    return (*answer[:last], wrong, *answer[last + 1 :])


@pytest.mark.parametrize("mistake", [bare, transposed])
@pytest.mark.parametrize("slot", SLOTS, ids=str)
def test_a_wrong_answer_is_laid_at_its_slot(slot, mistake):
    def call(_, *arguments, **options):
        return mistake(slot.usual(*arguments, **options))

    with supervised(), pytest.raises((TypeError, ValueError)) as raised:
        slot.run(subclass_of(slot.usual, call))
    assert raised.match(f"^{slot.name} must return .*, but My{type(slot.usual).__name__} returned")


def test_a_short_cut_stands_only_for_the_call_that_it_was_written_with():
    class Watched(rn.NormalCG):
        def __call__(self, *arguments, **options): ...

    class Rewritten(Watched):
        def from_gradient(self, *arguments, **options): ...

    class Renamed(rn.NormalCG): ...

    found = [stands_for_call(kind(), "from_gradient") for kind in (Watched, Rewritten, Renamed)]
    assert found == [False, True, True]


@pytest.mark.parametrize(
    "kind", [rn.NystromPCG, rn.DirectPSD, rn.KRILL, rn.PreconditionedPSD, rn.DirectLU]
)
def test_a_call_goes_through_a_prepare_that_was_overridden(kind):
    class Doubling(kind):
        def prepare(self, G, **options):
            return super().prepare(2 * G, **options)

    options = {} if kind is rn.DirectLU else {"mu": 0}
    assert Doubling()(np.eye(4), np.ones(4), **options, rng=0).x == pytest.approx(0.5)
