"""Ctrl-C, StopIteration and the time limit, striking at any moment of a solve."""

import contextlib
import inspect
import itertools
import pickle
import signal
import sys
import threading

import numpy as np
import pytest
from contract import Constrained, Gradient, Hessian, Lcp, LeastSquares, LsqLinear, Mcp, Root
from scipy.sparse.linalg import LinearOperator

import sparsebox
from sparsebox import LinearSolver, Status, problems
from sparsebox.core.clock import Clock

KINDS = Root, Mcp, Lcp, Gradient, Hessian, LsqLinear, LeastSquares, Constrained
SOLVERS = [kind("auto") for kind in KINDS]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=repr)
with_functions = pytest.mark.parametrize(
    "solver", [d for d in SOLVERS if d.takes_functions], ids=repr
)


def calls_of_python(solve, interrupt_at=-1):
    """The names of the functions that `solve` enters. Ctrl-C strikes on entering one of them."""
    names = []

    def profile(frame, event, _):
        # An exception raised on entering a generator would be lost by the profiler itself.
        if event == "call" and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            names.append(frame.f_code.co_name)
            if len(names) - 1 == interrupt_at:
                raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        solve()
    finally:
        sys.setprofile(None)
    return names


@every_solver
def test_ctrl_c_carries_the_best_point_and_spoils_no_solver(solver):
    p, hook = solver.problem(), sys.unraisablehook
    solver.solve(p)
    names = calls_of_python(lambda: solver.solve(p, linear_solver=LinearSolver()))
    begun = names.index("add_row")
    for moment in np.linspace(begun, len(names) - 30, 12).astype(int):
        kept = LinearSolver()
        with pytest.raises(KeyboardInterrupt) as caught:
            calls_of_python(lambda: solver.solve(p, linear_solver=kept), moment)  # noqa: B023
        best = pickle.loads(pickle.dumps(caught.value)).result
        assert best.status in (Status.INTERRUPTED, Status.SUCCESS)
        assert best.success == (best.optimality <= best.tol)
        assert np.allclose(best.fun, solver.fun(p, best.x), rtol=1e-9, atol=1e-12)
        again = solver.solve(p, linear_solver=kept, warm_start=best)
        assert again.success and solver.optimality(p, again) < 10 * solver.default_tol
    assert sys.unraisablehook is hook


def test_ctrl_c_spoils_no_multigrid_levels():
    p = problems.bratu(40)

    def solve(kept):
        return sparsebox.root(p.fun, p.x0, jac=p.jac, linear_solver=kept)

    solve(LinearSolver("multigrid"))
    count = len(calls_of_python(lambda: solve(LinearSolver("multigrid"))))
    for moment in range(0, count, count // 40):
        kept = LinearSolver("multigrid")
        with contextlib.suppress(KeyboardInterrupt):
            calls_of_python(lambda: solve(kept), moment)  # noqa: B023
        assert np.abs(p.fun(solve(kept).x)).max() < 1e-8


def test_ctrl_c_while_a_point_is_made_leaves_no_error_in_its_finaliser():
    solver = LsqLinear("auto")
    p = solver.problem()
    solver.solve(p)
    names = calls_of_python(lambda: solver.solve(p))
    for moment in [k for k, name in enumerate(names) if name == "__init__"]:
        with pytest.raises(KeyboardInterrupt):
            calls_of_python(lambda: solver.solve(p), moment)


def test_ctrl_c_before_the_first_value_carries_no_point():
    def fun(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        sparsebox.root(fun, [1.0])
    assert caught.value.result is None


class StruckWhileFreed:
    def __del__(self):
        raise KeyboardInterrupt


def as_numba_reports_it():
    raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="no signals")
@pytest.mark.parametrize("strike", [StruckWhileFreed, as_numba_reports_it])
def test_ctrl_c_that_is_discarded_or_wrapped_still_arrives(strike):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 4:
            strike()
        return x**3 - 2

    with pytest.raises(KeyboardInterrupt) as caught:
        sparsebox.root(fun, [50.0])
    best = caught.value.result
    assert len(calls) == 4 and best.status is Status.INTERRUPTED and best.fun == best.x**3 - 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_no_real_signal_is_lost(run_python):
    code = """
import signal, time, numpy as np, sparsebox
p = sparsebox.problems.bratu(40)
solve = lambda: sparsebox.root(p.fun, p.x0, jac=p.jac, linear_solver="multigrid")
solve()
signal.signal(signal.SIGALRM, signal.default_int_handler)
arrived = 0
for delay in np.linspace(1e-4, 1e-2, 100):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        for _ in range(200):
            solve()
    except KeyboardInterrupt:
        arrived += 1
print(arrived)
"""
    assert run_python("import sparsebox.problems" + code) == "100"


@pytest.mark.exact
def test_an_outer_solve_replaces_the_point_of_an_inner_one():
    def inner(y):
        if y[0] != 1:
            raise KeyboardInterrupt
        return y - 3

    def outer(x):
        return x - 2 if x[0] == 7 else sparsebox.root(inner, [1.0]).x

    with pytest.raises(KeyboardInterrupt) as caught:
        sparsebox.root(outer, [7.0])
    assert caught.value.result.x == [7.0]


def failing_at(call, error):
    """A hook that makes the `call`-th call of any wrapped function raise, and the call counter."""
    counter = itertools.count()

    def hook(function):
        def wrapped(*arguments):
            if next(counter) == call:
                raise error
            return function(*arguments)

        return wrapped

    return hook, counter


def assert_each_call_can_stop(solve):
    hook, counter = failing_at(-1, None)
    solve(hook)
    count = next(counter)
    for call in {*range(0, count, 1 + count // 10), *range(max(0, count - 12), count)}:
        error = StopIteration("no more data")
        with pytest.raises(StopIteration) as caught:
            solve(failing_at(call, error)[0])
        assert caught.value is error and error.__context__ is None


@with_functions
def test_stop_iteration_reaches_the_caller_from_any_call(solver):
    assert_each_call_can_stop(lambda hook: solver.solve(solver.problem(hook=hook)))


def test_stop_iteration_reaches_the_caller_from_a_loss_and_from_the_tools():
    def loss(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    data, start = np.array([0.0, 1, 1.5]), np.ones(3)
    solved = sparsebox.root(np.subtract, start, (data,))
    for solve in (
        lambda hook: sparsebox.least_squares(lambda x: x - data, [3.0], loss=hook(loss)),
        lambda hook: sparsebox.sensitivity(sparsebox.root, hook(np.subtract), solved, data),
        lambda hook: sparsebox.jacobian_sparsity(hook(np.sin), start),
        lambda hook: sparsebox.check_derivatives(hook(np.sin), start, jac=np.diag),
    ):
        assert_each_call_can_stop(solve)


@pytest.mark.parametrize("ticks", [1, 3, 8, 20, 50])
def test_the_time_limit_ends_a_solve_with_operators_at_any_product(monkeypatch, ticks):
    weights, products = np.geomspace(1, 1e6, 600), []
    monkeypatch.setattr(Clock, "elapsed", property(lambda clock: len(products)))

    def product(v):
        products.append(None)
        return weights * v.ravel()

    def jac(x):
        return LinearOperator((600, 600), product, product, dtype=float)

    for solver in (sparsebox.least_squares, sparsebox.root, sparsebox.mcp):
        products.clear()
        result = solver(lambda x: weights * x - 1, np.zeros(600), jac=jac, max_time=ticks)
        assert result.status is Status.MAX_TIME
        assert np.array_equal(result.fun, weights * result.x - 1)
