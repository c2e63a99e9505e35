import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from perturbation import pytest_addoption, pytest_configure, pytest_runtest_setup  # noqa: F401

from sparsebox.linalg.direct import mkl
from sparsebox.linalg.iterative.entrants import Cycles
from sparsebox_kernels.ahead import all_kernels, signature_of

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def command_on_the_path():
    """As in an activated environment."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
        yield


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A job that a shell starts in the background ignores SIGINT."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)


@pytest.fixture
def without_mkl(monkeypatch):
    monkeypatch.setattr(mkl, "library", lambda: None)


@pytest.fixture
def without_multigrid(monkeypatch):
    """For tests of the other solvers, on grids."""
    monkeypatch.setattr(Cycles, "suits", lambda self, system: False)


@pytest.fixture
def run_python(tmp_path):
    """Run a script in a new process and an empty folder; return what it prints."""

    def run(code, **variables):
        script, root = tmp_path / "script.py", Path(__file__).parents[1]
        script.write_text(code)
        path = os.pathsep.join(map(str, [root, root / "kernels"]))
        environment = os.environ | {"PYTHONPATH": path} | variables
        command = [sys.executable, script]
        done = subprocess.run(
            command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture(autouse=True, scope="session")
def kernels_keep_to_their_signatures():
    """A call with any other types would have to compile, even with a wheel."""
    yield
    others = {
        (module, kernel.__name__, signature)
        for module, kernels in all_kernels()
        for kernel in kernels
        for signature in kernel.signatures
        if signature != signature_of(kernel)
    }
    assert not others
