"""The promises that every method keeps. A new method joins by adding a line to SOLVERS."""

import gc
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from contract import Constrained, Gradient, Hessian, Lcp, LeastSquares, LsqLinear, Mcp, Root
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from sparsebox import Status

SOLVERS = [
    Root("auto"),
    Root("affine-trust-region"),
    Root("anderson"),
    Mcp("auto"),
    Mcp("anderson"),
    Mcp("semismooth"),
    Mcp("slack"),
    Mcp("interior"),
    Mcp("active-set"),
    Lcp("auto"),
    Gradient("auto"),
    Gradient("ubopt"),
    Gradient("projected-gradient"),
    Gradient("interior-gradient"),
    Hessian("auto"),
    Hessian("projected-newton"),
    Hessian("affine-newton"),
    Hessian("projected-interior"),
    LsqLinear("auto"),
    LeastSquares("auto"),
    LeastSquares("affine-trust-region"),
    Constrained("auto"),
    Constrained("shifted-interior"),
    Constrained("feasible-interior"),
]

every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=repr)
with_functions = pytest.mark.parametrize(
    "solver", [d for d in SOLVERS if d.takes_functions], ids=repr
)
with_matrices = pytest.mark.parametrize(
    "solver", [d for d in SOLVERS if d.takes_matrices], ids=repr
)


def assert_honest(solver, p, result, error=1e-13):
    assert np.all(p.lb <= result.x) and np.all(result.x <= p.ub)
    assert_allclose(result.fun, solver.fun(p, result.x), rtol=1e-12, atol=1e-13 * max(1, p.scale))
    assert_allclose(
        result.optimality,
        solver.optimality(p, result),
        rtol=1e-6,
        atol=error * max(1, p.scale) if isinstance(solver, Constrained) else error * p.scale,
    )
    assert result.success is bool(result.optimality <= result.tol)
    assert result.success == (result.status is Status.SUCCESS)


def assert_solved(solver, p, result, error=1e-13):
    assert_honest(solver, p, result, error)
    assert result.success, result.message


def before_each_call(action):
    def hook(function):
        def wrapped(x, *rest):
            action(x)
            return function(x, *rest)

        return wrapped

    return hook


@every_solver
@pytest.mark.parametrize("n", [12, 400])
def test_solves_and_reports(solver, n, capsys):
    p = solver.problem(n=n)
    result = solver.solve(p)
    assert_solved(solver, p, result)
    assert isinstance(result, OptimizeResult)
    assert result.tol == solver.default_tol
    assert solver.method in ("auto", result.method)
    assert all(len(column) == result.nit + 1 for column in result.history.values())
    parts = [result.timings[name] for name in ("functions", "linear_algebra", "other")]
    assert min(parts) >= 0 and sum(parts) == pytest.approx(result.timings["total"])
    assert len(repr(result)) < 1000
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)
    assert capsys.readouterr() == ("", "")


@every_solver
@pytest.mark.parametrize("tol", [1e-2, 1e-9])
def test_given_tol_is_used_as_it_is(solver, tol):
    p = solver.problem()
    result = solver.solve(p, tol=tol)
    assert_solved(solver, p, result)
    assert result.tol == tol


@every_solver
def test_unreachable_tol_ends_by_itself(solver):
    p = solver.problem(n=100)
    result = solver.solve(p, tol=1e-300)
    assert_honest(solver, p, result)
    assert result.status is Status.STALLED
    assert result.optimality < 1e-7


@every_solver
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_of_the_function_do_not_change_the_answer(solver, scale):
    p = solver.problem()
    expected = solver.solve(p).x
    p.scale = scale
    result = solver.solve(p)
    assert_solved(solver, p, result)
    assert_allclose(result.x, expected, atol=2e-4)


@every_solver
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"maxiter": 0}, Status.MAX_ITERATIONS),
        ({"maxiter": 1}, Status.MAX_ITERATIONS),
        ({"max_nfev": 1}, Status.MAX_EVALUATIONS),
        ({"max_nfev": 2}, Status.MAX_EVALUATIONS),
        ({"max_time": 0}, Status.MAX_TIME),
    ],
    ids=str,
)
def test_limits(solver, limit, status):
    p = solver.problem()
    result = solver.solve(p, tol=1e-300, **limit)
    assert_honest(solver, p, result)
    assert result.status is status
    assert next(iter(limit)) in result.message
    assert result.nit <= limit.get("maxiter", np.inf)
    assert result.nfev <= limit.get("max_nfev", np.inf)
    at_start = np.allclose(result.x, p.x0, rtol=1e-15, atol=0)
    assert at_start or solver.badness(p, result.x) <= solver.badness(p, p.x0)


@with_functions
@pytest.mark.parametrize("derivatives", [{}, {"jac": None}], ids=["exact", "differences"])
@pytest.mark.parametrize("start", [None, 0.0, 4.0, -7.0, 9.0])
def test_functions_are_called_only_in_the_box(solver, derivatives, start):
    seen = []
    p = solver.problem(hook=before_each_call(seen.append))
    p.lb[4] = p.ub[4] = p.target[4]
    if start is not None:
        p.x0[:] = start
    assert_solved(solver, p, solver.solve(p, **derivatives), 1e-8 if derivatives else 1e-13)
    assert np.all(p.lb <= seen) and np.all(seen <= p.ub)


@every_solver
def test_all_variables_fixed(solver):
    p = solver.problem()
    p.lb = p.ub = solver.solve(p, tol=1e-10).x
    result = solver.solve(p)
    assert_solved(solver, p, result)
    assert result.nit == 0


@with_functions
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_non_finite_trial_shortens_the_step(solver, poison):
    visited = []

    def hook(function):
        def wrapped(x, *rest):
            if not any(np.array_equal(x, earlier) for earlier in visited):
                visited.append(x)
            value = function(x, *rest)
            poisoned = any(np.array_equal(x, trial) for trial in visited[2:4])
            return value + poison if poisoned and not sp.issparse(value) else value

        return wrapped

    p = solver.problem(hook=hook)
    assert_solved(solver, p, solver.solve(p))
    assert len(visited) > 4


@with_functions
def test_non_finite_start(solver):
    p = solver.problem()
    p.load[5] = np.nan
    result = solver.solve(p)
    assert result.status is Status.NON_FINITE and not result.success
    assert "is nan" in result.message


@with_functions
@pytest.mark.parametrize("kind", [KeyError, StopIteration, np.linalg.LinAlgError, ValueError])
@pytest.mark.parametrize("call", [1, 2, 5])
def test_exceptions_reach_the_user(solver, kind, call):
    error, calls = kind("mine"), []

    def fail(x):
        calls.append(x)
        if len(calls) == call:
            raise error

    with pytest.raises(kind) as caught:
        solver.solve(solver.problem(hook=before_each_call(fail)))
    assert caught.value is error


@every_solver
@pytest.mark.parametrize(
    ("argument", "kind", "words"),
    [
        ({"bounds": (np.zeros(12), np.r_[1, 1, -1, np.ones(9)])}, ValueError, r"lb\[2\]"),
        ({"bounds": (np.zeros(5), 9)}, ValueError, "lb has 5"),
        ({"bounds": (0, np.r_[9, np.nan, np.ones(10)])}, ValueError, r"ub\[1\]"),
        ({"bounds": 3}, TypeError, "bounds"),
        ({"tol": -1}, ValueError, "tol"),
        ({"tol": "small"}, TypeError, "tol"),
        ({"maxiter": 2.5}, ValueError, "maxiter"),
        ({"max_nfev": 0}, ValueError, "max_nfev"),
        ({"max_time": np.nan}, ValueError, "max_time"),
        ({"callback": 3}, TypeError, "callback"),
        ({"verbose": 7}, ValueError, "verbose"),
        ({"linear_solver": "pardisso"}, ValueError, "Did you mean 'pardiso'"),
        ({"method": "atuo"}, ValueError, "Did you mean 'auto'"),
        ({"options": {"nonsense": 1}}, ValueError, "nonsense"),
        ({"warm_start": np.ones(12)}, TypeError, "warm_start"),
        ({"warm_start": OptimizeResult(x=np.ones(3))}, ValueError, "warm_start"),
    ],
)
def test_bad_arguments_raise_before_any_call(solver, argument, kind, words):
    seen = []
    with pytest.raises(kind, match=words):
        solver.solve(solver.problem(hook=before_each_call(seen.append)), **argument)
    assert not seen


@every_solver
def test_bad_start_names_its_index(solver):
    p = solver.problem()
    p.x0[3] = np.inf
    with pytest.raises(ValueError, match=r"x0\[3\]"):
        solver.solve(p)


@every_solver
@pytest.mark.parametrize("maxiter", [0, None])
def test_inputs_are_neither_changed_nor_aliased(solver, maxiter):
    p = solver.problem()
    given = [p.x0, p.lb, p.ub, p.load]
    for array in given:
        array.flags.writeable = False
    result = solver.solve(p, maxiter=maxiter)
    assert not any(np.shares_memory(result.x, array) for array in given)
    assert result.x.flags.writeable


@with_functions
@pytest.mark.parametrize("derivatives", [{}, {"jac": None}], ids=["exact", "differences"])
def test_functions_may_reuse_output_and_spoil_input(solver, derivatives):
    def hook(function):
        kept = []

        def wrapped(x, *rest):
            value = function(x, *rest)
            x[:] = 0
            if np.isscalar(value):
                return value
            if not kept:
                kept.append(value.copy())
            elif sp.issparse(value):
                kept[0].data[:] = value.data
            else:
                kept[0][:] = value
            return kept[0]

        return wrapped

    expected = solver.solve(solver.problem(), **derivatives)
    assert_array_equal(solver.solve(solver.problem(hook=hook), **derivatives).x, expected.x)


def scrambled(matrix):
    """Unsorted, with each entry split in two, and with 64-bit indices."""
    a = sp.coo_array(matrix)
    rows = np.tile(a.row, 2)
    order = np.lexsort((-np.tile(a.col, 2), rows))
    result = sp.csr_array(a.shape)
    result.data, result.indices = (
        np.tile(a.data / 2, 2)[order],
        np.tile(a.col, 2)[order].astype(int),
    )
    result.indptr = np.searchsorted(rows[order], np.arange(a.shape[0] + 1))
    for array in (result.data, result.indices, result.indptr):
        array.flags.writeable = False
    return result


FORMS = {
    "csc": sp.csc_matrix,
    "coo": sp.coo_array,
    "dia": sp.dia_array,
    "lil": sp.lil_array,
    "scrambled": scrambled,
    "dense": lambda a: np.asfortranarray(a.toarray()),
    "np.matrix": lambda a: a.toarray().view(np.matrix),
    "operator": lambda a: aslinearoperator(sp.csr_array(a)),
}


@with_matrices
@pytest.mark.parametrize("form", FORMS)
def test_any_matrix_form(solver, form):
    p = solver.problem(n=90, form=FORMS[form])
    assert_solved(solver, p, solver.solve(p))


@with_matrices
@pytest.mark.parametrize("name", ["dense", "banded", "pardiso", "superlu"])
def test_any_direct_solver(solver, name):
    p = solver.problem(n=90)
    result = solver.solve(p, linear_solver=name)
    assert_solved(solver, p, result)
    assert result.linear_solver in (name, "superlu")


@with_matrices
def test_without_mkl(solver, without_mkl):
    p = solver.problem(n=90)
    result = solver.solve(p, linear_solver="pardiso")
    assert_solved(solver, p, result)
    assert result.linear_solver == "superlu"


@every_solver
def test_memory_is_linear(solver):
    solver.solve(solver.problem(n=100))
    p = solver.problem(n=20_000)
    tracemalloc.start()
    result = solver.solve(p)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_solved(solver, p, result)
    assert peak < 400 * 8 * p.n


@every_solver
def test_equal_input_gives_equal_output_in_threads(solver):
    expected = solver.solve(solver.problem(n=200)).x
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: solver.solve(solver.problem(n=200)), range(4)):
            assert_array_equal(result.x, expected)


@every_solver
def test_solves_nest(solver):
    expected = solver.solve(solver.problem())
    result = solver.solve(
        solver.problem(), callback=lambda _: solver.solve(solver.problem(n=5), maxiter=2)
    )
    assert_array_equal(result.x, expected.x)


@every_solver
def test_callback_runs_once_per_iteration_and_cannot_interfere(solver):
    p, seen = solver.problem(), []

    def callback(intermediate_result):
        assert_allclose(intermediate_result.fun, solver.fun(p, intermediate_result.x), atol=1e-12)
        seen.append(intermediate_result.nit)
        intermediate_result.x[:] = np.nan

    result = solver.solve(p, callback=callback)
    assert_solved(solver, p, result)
    assert seen == list(range(1, result.nit + 1))


@every_solver
def test_callback_stops_the_solve(solver):
    def callback(intermediate_result):
        raise StopIteration

    p = solver.problem()
    result = solver.solve(p, callback=callback, tol=1e-300)
    assert_honest(solver, p, result)
    assert (result.status, result.nit) == (Status.STOPPED_BY_CALLBACK, 1)


@every_solver
@pytest.mark.parametrize("scale", [1.0, 1e-9, 1e9])
def test_warm_start_from_a_solution_ends_at_once(solver, scale):
    p = solver.problem()
    p.scale = scale
    result = solver.solve(p, warm_start=pickle.loads(pickle.dumps(solver.solve(p))))
    assert_solved(solver, p, result)
    assert result.nit == 0


@every_solver
def test_warm_start_goes_on_after_a_limit(solver):
    p = solver.problem()
    assert_solved(solver, p, solver.solve(p, warm_start=solver.solve(p, maxiter=2)))


@every_solver
@pytest.mark.parametrize("level", [1, 2])
def test_verbose(solver, level, capsys):
    result = solver.solve(solver.problem(), verbose=level)
    printed = capsys.readouterr().out
    assert result.message in printed and "\r" not in printed
    assert level == 1 or printed.count("\n") >= result.nit + 4


@every_solver
@pytest.mark.parametrize("maxiter", [2, None])
def test_a_solve_leaves_nothing_to_the_garbage_collector(solver, maxiter):
    p = solver.problem()
    solver.solve(p, maxiter=maxiter)  # compiling makes garbage of its own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        solver.solve(p, maxiter=maxiter)
        gc.collect()
        left = {type(item) for item in gc.garbage if "sparsebox" in type(item).__module__}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not left
