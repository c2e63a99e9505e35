"""Every benchmark runs once, at its smallest size. No timing is asserted."""

import inspect
import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest
from benchmarks import parts, solvers

SUITES = [
    suite
    for module in (parts, solvers)
    for suite in vars(module).values()
    if inspect.isclass(suite) and suite.__module__ == module.__name__
]


def smallest(suite):
    names, values = getattr(suite, "param_names", ()), getattr(suite, "params", ())
    return itertools.product(
        *(v[:1] if name == "n" else v for name, v in zip(names, values, strict=True))
    )


@pytest.mark.parametrize(
    ("suite", "values"),
    [pytest.param(s, v, id=f"{s.__name__}{v}") for s in SUITES for v in smallest(s)],
)
def test_benchmark_runs(suite, values, run_python):
    instance = suite()
    getattr(instance, "setup", lambda: None)(*values)
    names = [
        name
        for name in dir(suite)
        if name.startswith(("time", "peakmem_", "track_")) and "_" in name
    ]
    assert names
    for name in names:
        outcome = getattr(instance, name)(*values)
        if name.startswith("timeraw_"):
            run_python("\n".join(reversed(outcome)))
        if name.startswith("track_"):
            assert outcome > 0


def test_a_peer_of_the_race_runs_without_numba():
    race = Path(__file__).parents[1] / "asv_bench/race.py"
    command = [sys.executable, race, "seven-diagonal", "--solver", "SciPy Newton"]
    assert json.loads(subprocess.check_output(command))["ok"]
