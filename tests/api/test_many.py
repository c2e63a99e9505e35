"""`solve_many` on threads, processes and a Dask cluster."""

import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from sparsebox import Status, root, solve_many
from sparsebox.core.blas import one_blas_thread

SWEEP = """
import numpy as np
import sparsebox
from threadpoolctl import threadpool_info

def fun(x, c):
    if c < 0:
        raise KeyError(c)
    assert all(pool["num_threads"] == 1 for pool in threadpool_info() if pool["user_api"] == "blas")
    return x**2 - c

def sweep(executor):
    cases = [{"args": (c,)} for c in (1, 4, -1, 9)]
    results = sparsebox.solve_many(sparsebox.root, cases, executor=executor, fun=fun, x0=[2.5])
    print([round(r.x[0]) if r.success else type(r.error).__name__ for r in results])

if __name__ == "__main__":
"""
POOLS = {
    "threads": "from concurrent.futures import ThreadPoolExecutor as Pool\npool = Pool(2)",
    "processes": "from concurrent.futures import ProcessPoolExecutor as Pool\npool = Pool(2)",
    "dask": (
        "from dask.distributed import Client\n"
        "pool = Client(n_workers=2, threads_per_worker=1, host='127.0.0.1', dashboard_address=None)"
    ),
}


@pytest.mark.parametrize("kind", POOLS)
def test_order_is_kept_and_a_failure_loses_nothing(kind, run_python):
    main = textwrap.indent(POOLS[kind] + "\nwith pool:\n    sweep(pool)\n", "    ")
    assert run_python(SWEEP + main) == "[1, 2, 'KeyError', 3]"


def test_multistart_without_an_executor():
    results = solve_many(root, [{"x0": [-3]}, {"x0": []}, {"x0": [3]}], fun=lambda x: x**2 - 4)
    assert [result.status for result in results] == [Status.SUCCESS, Status.ERROR, Status.SUCCESS]
    assert results[0].x[0] == pytest.approx(-2) and "x0 is empty" in repr(results[1])


def test_an_executor_that_refuses_work():
    with ThreadPoolExecutor() as closed:
        pass
    (result,) = solve_many(root, [{}], executor=closed, fun=abs, x0=[1])
    assert isinstance(result.error, RuntimeError)


def test_a_dead_worker_loses_only_its_own_case(run_python):
    code = """
import os, sparsebox
from concurrent.futures import ProcessPoolExecutor

def fun(x, c):
    if c == 3:
        os._exit(1)
    return x**2 - c

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        cases = [{"args": (c,)} for c in range(1, 9)]
        results = sparsebox.solve_many(sparsebox.root, cases, executor=pool, fun=fun, x0=[1.5])
    print([round(r.x[0] ** 2) if r.success else None for r in results])
"""
    assert run_python(code) == "[1, 2, None, 4, 5, 6, 7, 8]"


def test_an_interrupt_ends_the_solves_on_other_threads():
    running, calls = threading.Event(), []

    def fun(x, interrupts):
        if interrupts:
            running.wait(60)
            raise KeyboardInterrupt
        running.set()
        calls.append(time.sleep(0.01))
        return np.exp(-x)

    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        cases = [{"args": (True,)}, {"args": (False,)}]
        solve_many(root, cases, executor=pool, fun=fun, x0=[0.0], tol=1e-300)
    assert len(calls) < 300  # of some 1400


def test_solves_that_overlap_restore_the_blas_limit():
    def limits():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, second = limits(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:  # it sets the limit, and lives on while that is lifted
        other.submit(first.__enter__).result()
        second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        assert set(limits()) <= {1}
        second.__exit__(None, None, None)
        assert limits() == before


def test_a_failed_case_keeps_its_traceback_as_text_alone():
    def fail(result):
        raise KeyError

    (result,) = solve_many(root, [{}], fun=lambda x: x**2 - 4, x0=[1], callback=fail)
    assert result.error.__traceback__ is None and "in fail" in result.error.__notes__[0]
