"""The race, at its stated sizes. ``python -m benchmarks.race`` has more options."""

from benchmarks.harness import InaccurateError, case, report
from benchmarks.race.cases import CASES
from benchmarks.race.results import geometric_mean, run_all


@case
def race():
    """Ordinary calls of many kinds, each beside the fastest usual line that is right."""
    results = run_all(CASES)
    dense = [result for result in results if not result.is_sparse]
    report("dense cases lost", sum(result.is_lost for result in dense), at_most=0)
    report("their geometric mean", geometric_mean(dense), at_least=2)
    wrong = [result.name for result in results if result.ours.remark.startswith("WRONG")]
    if wrong:
        raise InaccurateError(f"we were wrong in {', '.join(wrong)}")
