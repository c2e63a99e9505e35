"""A pytest plug-in that runs the tests of IDAES and WaterTAP with sparsebox as their Ipopt."""

import importlib
import re
import traceback

import pytest

import sparsebox.pyomo

# The errors of a test that needs one of the binaries that `idaes get-extensions` downloads.
NEEDS_A_BINARY = re.compile(
    r"Cannot load the PyNumero|Pynumero not available|external functions (are )?not available",
    re.IGNORECASE,
)


def pytest_configure(config):
    importlib.import_module("watertap_solvers")
    sparsebox.pyomo.replace_ipopt()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.excinfo is not None:
        error = "".join(traceback.format_exception_only(call.excinfo.value))
        if NEEDS_A_BINARY.search(error):
            report.outcome, report.longrepr = "skipped", (str(item.path), 0, "needs a binary")
    return report
