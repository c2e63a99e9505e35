"""`solve_many` on threads, processes and a Dask cluster."""

import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest

from sparsebox import Status, root, solve_many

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
