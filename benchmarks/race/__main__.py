"""The command line of the race."""

import argparse
import sys
from fnmatch import fnmatch

import benchmarks.race
from benchmarks.race.cases import CASES
from benchmarks.race.results import run_all

parser = argparse.ArgumentParser(
    prog="python -m benchmarks.race",
    description=benchmarks.race.__doc__,
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("words", nargs="*", help="parts of the names of the cases to run")
parser.add_argument("--warm", action="store_true", help="time a second call")
parser.add_argument("--seed", type=int, metavar="N", help="draw other sizes and data")
storage = parser.add_mutually_exclusive_group()
storage.add_argument("--dense", action="store_true", help="run only the dense cases")
storage.add_argument("--sparse", action="store_true", help="run only the sparse cases")
options = parser.parse_intermixed_args()
if options.seed is not None and options.seed < 0:
    parser.error("the seed must not be negative")


def is_chosen(case):
    is_excluded = options.dense if case.matrix.is_sparse else options.sparse
    is_named = any(fnmatch(case.name, f"*{word}*") for word in options.words or [""])
    return is_named and not is_excluded


cases = [case for case in CASES if is_chosen(case)]
if not cases:
    parser.error(f"no such case. There are: {', '.join(case.name for case in CASES)}")
if options.seed is not None:
    cases = [case.drawn(options.seed) for case in cases]
results = run_all(cases, is_warm=options.warm)
sys.exit(any(result.is_lost for result in results))
