"""A pytest plugin that runs scikit-learn's own test modules against our estimators.

Only the tests see our classes; scikit-learn's code keeps its own. The run fails if too few of the
tests that use one of ours pass, or if one fails that `differences.py` does not explain.
"""

import importlib
import re
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import pytest

from randnla import estimators
from randnla.estimators.base import Estimator
from tests.peers.differences import DIFFERENCES

GOAL = 0.92
LEFT_OUT = re.compile("array_api", re.IGNORECASE)
HOMES = [
    "decomposition",
    "gaussian_process",
    "kernel_approximation",
    "kernel_ridge",
    "linear_model",
    "linear_model._base",
    "linear_model._ridge",
]
MODULES = [
    "decomposition.tests.test_incremental_pca",
    "decomposition.tests.test_kernel_pca",
    "decomposition.tests.test_pca",
    "decomposition.tests.test_truncated_svd",
    "gaussian_process.tests.test_gpr",
    "linear_model.tests.test_base",
    "linear_model.tests.test_ridge",
    "tests.test_kernel_approximation",
    "tests.test_kernel_ridge",
]

outcomes = {}


def pytest_configure(config):
    config.args[:] = [importlib.util.find_spec(f"sklearn.{name}").origin for name in MODULES]


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    with ExitStack() as stack:
        for home in HOMES if isinstance(collector, pytest.Module) else ():
            module = importlib.import_module(f"sklearn.{home}")
            for name in set(estimators.__all__) & set(vars(module)):
                stack.enter_context(mock.patch.object(module, name, getattr(estimators, name)))
        return (yield)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not LEFT_OUT.search(item.originalname)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    def looked_up(self, name):
        item.user_properties[:] = [("uses_ours", True)]
        return object.__getattribute__(self, name)

    with mock.patch.object(Estimator, "__getattribute__", looked_up):
        return (yield)


def pytest_runtest_logreport(report):
    if report.when == "call" and report.user_properties and not report.skipped:
        outcomes[f"{report.location[0]}::{report.head_line}"] = report.passed


def name_of(nodeid):
    return nodeid.partition("::")[2].partition("[")[0]


def unexplained():
    failed = {name_of(nodeid) for nodeid, passed in outcomes.items() if not passed}
    return sorted(failed - set(DIFFERENCES))


def pytest_sessionfinish(session, exitstatus):
    if exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        is_met = sum(outcomes.values()) >= GOAL * len(outcomes) > 0 and not unexplained()
        session.exitstatus = pytest.ExitCode.OK if is_met else pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    failures = Counter(name_of(nodeid) for nodeid, passed in outcomes.items() if not passed)
    for name, count in sorted(failures.items()):
        terminalreporter.line(f"{count:4} {name}: {DIFFERENCES.get(name, 'UNEXPLAINED')}")
    passed, total = sum(outcomes.values()), len(outcomes)
    terminalreporter.line(f"{passed} of the {total} tests that use our estimators pass.")
