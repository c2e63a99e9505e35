"""Unfriendly surroundings, each in a process of its own."""

import shutil
import sys
import textwrap
from pathlib import Path
from unittest.mock import Mock

import pytest

import sparsebox_kernels
from sparsebox import LinearSolver, problems, root
from sparsebox.linalg.direct import mkl
from sparsebox_kernels import shipped

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, limits or /proc")

PRELUDE = """
import sys
import numpy as np
import sparsebox
from sparsebox import problems

def solve(side=30, linear_solver="pardiso"):
    p = problems.bratu(side)
    result = sparsebox.root(p.fun, p.x0, jac=p.jac, bounds=p.bounds, linear_solver=linear_solver)
    assert np.abs(p.fun(result.x)).max() <= 1e-8
    return result
"""


def run(run_python, code, before=""):
    return run_python(textwrap.dedent(before) + PRELUDE + textwrap.dedent(code))


def test_mkl_cannot_be_loaded(run_python):
    block = "import os; os.environ['PYPARDISO_MKL_RT'] = 'no-such-library'"
    assert run(run_python, "print(solve(60, 'auto').linear_solver)", block) == "simplicial"


@pytest.mark.skipif(mkl.library() is None, reason="needs MKL")
def test_mkl_with_long_integers(run_python):
    code = """
    p = problems.elliptic_control(12)
    given = {"jac": p.jac, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    program = sparsebox.minimize(p.fun, p.x0, **given, linear_solver="pardiso")
    print(solve().linear_solver, program.linear_solver, program.success)
    """
    wide = "import os; os.environ['MKL_INTERFACE_LAYER'] = 'ILP64'"
    assert run(run_python, code, wide) == "pardiso pardiso True"


def test_mkl_loads_only_when_used(run_python):
    code = "solve(20, 'auto'); print(sparsebox.linalg.direct.mkl.library.cache_info().currsize)"
    assert run(run_python, code) == "0"


KERNELS = {
    "inner": "from .jit import kernel\nLEVEL = {}\n",
    "outer": "from .inner import LEVEL, kernel\n@kernel\ndef level():\n    return LEVEL\n",
}
CALL = "from mine.outer import level; print(level(), sum(level.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    """A small package of kernels beside the script, compiled as the real ones are."""
    folder, real = tmp_path / "mine", Path(sparsebox_kernels.__file__).parent
    folder.mkdir()
    for name in ("jit.py", "compiler.py", "cache.py", "interpreted.py", "shipped.py", "ahead.py"):
        shutil.copy(real / name, folder)
    for name, text in KERNELS.items():
        (folder / f"{name}.py").write_text(text.format(1))
    return folder


def test_a_kernel_follows_what_it_imports(run_python, package):
    assert [run_python(CALL), run_python(CALL)] == ["1 0", "1 1"]
    (package / "inner.py").write_text(KERNELS["inner"].format(22))
    assert run_python(CALL) == "22 0"


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 900)])
def test_a_damaged_cache_file_is_replaced(run_python, package, ending, kept):
    run_python(CALL)
    (file,) = package.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [run_python(CALL), run_python(CALL)] == ["1 0", "1 1"]


def test_an_index_that_names_other_code_is_not_believed(run_python, package):
    run_python(CALL)
    old = next(package.rglob("*.nbc")).read_bytes()
    (package / "inner.py").write_text(KERNELS["inner"].format(22))
    run_python(CALL)
    for file in package.rglob("*.nbc"):
        file.write_bytes(old)
    assert run_python(CALL) == "22 0"


def test_a_cache_that_cannot_be_written_is_still_read(run_python, package):
    # File permissions do not bind root, so the refusal is staged where Numba probes for it.
    refuse = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""
    outputs = [run_python(code) for code in (refuse + CALL, CALL, refuse + CALL)]
    assert outputs == ["1 0", "1 0", "1 1"]


@pytest.fixture
def wheel(run_python, package, tmp_path):
    """That package as a wheel would bring it: compiled, and with no cache."""
    settings = {"NUMBA_CPU_NAME": shipped.BASELINE, "NUMBA_CPU_FEATURES": ""}
    settings["NUMBA_CACHE_DIR"] = str(tmp_path / "elsewhere")
    (package / "__init__.py").touch()
    run_python("from mine.ahead import ship_all; ship_all()", **settings)
    if run_python("from mine.shipped import runs_here; print(bool(runs_here()))") != "True":
        pytest.skip("this processor is below the baseline")
    return package


def test_shipped_code_is_loaded_only_where_it_fits(run_python, wheel):
    def hits(before="", **settings):
        for file in wheel.rglob("*.nb?"):
            file.unlink()
        return run_python(before + CALL, **settings)

    assert hits() == "1 1" and not list(wheel.rglob("*.nb?"))
    assert hits("import numba; numba.__version__ += '.1'\n") == "1 0"
    assert hits(NUMBA_BOUNDSCHECK="1") == "1 0"
    assert hits("import mine.shipped as s; s._IS_X86, s._V3_FEATURES = True, 'new'\n") == "1 0"
    (wheel / "inner.py").write_text(KERNELS["inner"].format(22))
    assert hits() == "22 0"


def test_damaged_shipped_code_is_compiled_again(run_python, wheel):
    (file,) = (wheel / "compiled").iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert run_python(CALL) == "1 0"


def test_compiling_ahead_fills_the_cache(run_python, package):
    (package / "__init__.py").touch()
    assert run_python("from mine.ahead import compile_all; compile_all(print)") == "outer"
    assert run_python(CALL) == "1 1"


def test_a_long_compilation_is_announced_under_verbose(run_python, package):
    code = """
import sys, sparsebox, sparsebox.core.progress as progress
from sparsebox_kernels.jit import kernel
progress._COMPILING_EVERY, sys.stderr = 0.0, sys.stdout

@kernel
def twice(x):
    return 2 * x[0] - 1

sparsebox.root(twice, [1.0], verbose=1)
"""
    assert "This happens once" in run_python(code)


@linux_only
def test_a_full_disk_fails_no_solve(run_python, package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
    assert run_python(full + CALL, PYTHONDONTWRITEBYTECODE="1") == "1 0"


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
def test_threads_then_fork_then_spawn(run_python):
    code = """
    import multiprocessing
    from concurrent.futures import ThreadPoolExecutor

    if __name__ == "__main__":
        first = solve(100).x
        with ThreadPoolExecutor(4) as threads:
            results = list(threads.map(solve, [100] * 4))
        for kind in ("fork", "spawn"):
            with multiprocessing.get_context(kind).Pool(2) as pool:
                results += pool.map(solve, [100] * 2)
        print(sum(np.array_equal(result.x, first) for result in results))
    """
    assert run(run_python, code) == "8"


@pytest.mark.skipif(
    sys.platform != "linux", reason="reads the peak resident size as Linux gives it"
)
def test_a_thousand_solves_leak_nothing(run_python):
    code = """
    import gc, resource

    def peak_after(solves):
        for _ in range(solves):
            solve(20)
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    warm = peak_after(100)
    print(peak_after(1000) / warm)
    """
    assert float(run(run_python, code)) < 1.03


def test_ctrl_c_ends_a_solve(run_python):
    code = """
import signal, numpy as np, sparsebox
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []
def fun(x):
    calls.append(1)
    if len(calls) == 3:
        signal.raise_signal(signal.SIGINT)
    return x**3 - 2
try:
    sparsebox.root(fun, np.ones(1000))
except KeyboardInterrupt:
    print(len(calls))
"""
    assert run_python(code) == "3"


@linux_only
def test_fork_after_gnu_openmp_is_loaded(run_python):
    load = """
    import contextlib, ctypes
    with contextlib.suppress(OSError):
        ctypes.CDLL("libgomp.so.1", ctypes.RTLD_GLOBAL)
    """
    code = """
    import multiprocessing
    solve(100)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(solve, (100,)).get(100).success)
    """
    assert run(run_python, code, load) == "True"


def test_exit_while_a_daemon_thread_factors(run_python):
    code = """
    import threading, time
    solve(200)
    threading.Thread(target=lambda: [solve(200) for _ in range(999)], daemon=True).start()
    time.sleep(0.3)
    print("leaving")
    """
    assert run(run_python, code) == "leaving"


def test_a_thread_outlives_the_main_one(run_python):
    code = """
    import threading

    def job():
        threading.main_thread().join()
        start = np.ones(300_000)
        print(sparsebox.minimize(lambda x: (x @ x, 2 * x), start, jac=True).success)

    threading.Thread(target=job).start()
    """
    assert run(run_python, code) == "True"


def test_a_superlu_factor_is_not_kept_for_another_thread_to_free():
    solver, p = LinearSolver("superlu"), problems.bratu(20)
    assert root(p.fun, p.x0, jac=p.jac, linear_solver=solver).success
    assert not [kind for kind, _ in solver._kept if kind.__name__ == "DirectSolver"]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_superlu_out_of_memory_says_what_to_try(monkeypatch, error):
    monkeypatch.setattr("sparsebox.linalg.direct.superlu.splu", Mock(side_effect=error))
    p = problems.bratu(20)
    with pytest.raises(MemoryError, match=r"too big for SuperLU.*multigrid"):
        root(p.fun, p.x0, jac=p.jac, linear_solver="superlu")


def test_a_named_solver_that_cannot_run_is_reported(without_mkl):
    p = problems.bratu(20)
    with pytest.warns(RuntimeWarning, match="MKL was not found; 'superlu' ran"):
        assert root(p.fun, p.x0, jac=p.jac, linear_solver="pardiso").success


def test_kernels_run_when_numba_has_moved_its_private_parts(run_python):
    code = """
import sys
sys.modules["sparsebox_kernels.cache"] = None
import numba.core.cpu
del numba.core.cpu.CPUTargetOptions
from sparsebox_kernels.jit import borrowing_kernel
@borrowing_kernel
def twice(x):
    return 2 * x
print(twice.targetoptions.get("_nrt"), type(twice._cache).__name__)
"""
    assert run_python(code) == "None FunctionCache"
