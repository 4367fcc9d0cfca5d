"""The race, and the public matrices. Each has more options as a module of its own."""

from benchmarks.harness import InaccurateError, case, report
from benchmarks.public import run_all as run_public
from benchmarks.race.cases import CASES
from benchmarks.race.results import geometric_mean, run_all


@case
def race():
    """Ordinary calls of many kinds, each beside the fastest usual line that is right."""
    results = run_all(CASES)
    dense = [result for result in results if not result.is_sparse]
    report("dense cases lost", sum(result.is_lost for result in dense), at_most=0)
    report("their geometric mean", geometric_mean(dense), at_least=2)
    report("all cases lost", sum(result.is_lost for result in results), at_most=0)
    report("their geometric mean", geometric_mean(results), at_least=1.5)
    wrong = [result.name for result in results if result.ours.remark.startswith("WRONG")]
    if wrong:
        raise InaccurateError(f"we were wrong in {', '.join(wrong)}")


@case
def public():
    """Each function on every public matrix, in 1.25 times SciPy's best right method plus 20 ms."""
    outcomes = run_public()
    report("calls over that", sum(outcome.is_over for outcome in outcomes.values()), at_most=0)
    wrong = [name for name, outcome in outcomes.items() if outcome.is_wrong]
    if wrong:
        raise InaccurateError(f"we were wrong in {', '.join(wrong)}")
