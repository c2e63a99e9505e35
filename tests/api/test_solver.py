"""A `Solver` gives the answers of its function, and keeps what one solve has learnt."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import sparsebox
from sparsebox import LinearConstraint, Solver, Status, problems

N = 400
CHAIN = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
LOAD = np.sin(np.arange(N))
ORDER = np.random.default_rng(0).permutation(N)


def balance(x, load):
    return CHAIN @ x + x**3 - load


def slopes(x, load):
    return CHAIN + sp.diags_array(3 * x**2)


def energy(x, load):
    return x @ CHAIN @ x / 2 + np.sum(x**4) / 4 - load @ x


TOTAL = LinearConstraint(np.ones((1, N)), 1, 1)
CALLS = {
    "root": (sparsebox.root, (balance, np.zeros(N)), {"args": (LOAD,), "jac": slopes}),
    "mcp": (sparsebox.mcp, (balance, np.zeros(N), (LOAD,)), {}),
    "lcp": (sparsebox.lcp, (CHAIN, LOAD), {}),
    "minimize": (sparsebox.minimize, (energy, np.zeros(N), (LOAD,)), {"jac": balance}),
    "program": (
        sparsebox.minimize,
        (energy, np.zeros(N), (LOAD,)),
        {"jac": balance, "hess": slopes, "constraints": TOTAL},
    ),
    "least_squares": (sparsebox.least_squares, (balance, np.zeros(N)), {"args": (LOAD,)}),
    "lsq_linear": (sparsebox.lsq_linear, (CHAIN, LOAD), {}),
    "nnls": (sparsebox.nnls, (CHAIN, LOAD), {}),
}


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


def total(result, field):
    return sum(stage[field] for stage in result.stages)


def test_the_first_solve_is_that_of_the_function(call):
    function, arguments, keywords = call
    once, first = function(*arguments, **keywords), Solver(function, *arguments, **keywords).solve()
    assert first.success and (first.nit, first.nfev) == (once.nit, once.nfev)
    assert_array_equal(first.x, once.x)


def test_changes_give_the_answer_of_a_new_call_and_do_not_last(call):
    function, arguments, keywords = call
    solver = Solver(function, *arguments, **keywords)
    first = solver.solve()
    name = {"lcp": "q", "lsq_linear": "b", "nnls": "b"}.get(function.__name__, "args")
    changes = {name: (2 * LOAD,) if name == "args" else 2 * LOAD, "x0": np.ones(N)}
    changes |= {} if function is sparsebox.nnls else {"bounds": (-5, 5)}
    changed = solver.solve(**changes)
    assert changed.success and np.abs(changed.x - first.x).max() > 0.01
    fresh = Solver(function, *arguments, **keywords).solve(**changes)
    assert_allclose(changed.x, fresh.x, atol=1e-4)
    assert_allclose(solver.solve().x, first.x, atol=1e-4)
    assert solver.solve(warm_start=first).nit == 0


def test_it_pickles_with_its_arguments(call):
    function, arguments, keywords = call
    solver = Solver(function, *arguments, **keywords)
    first = solver.solve()
    assert_array_equal(pickle.loads(pickle.dumps(solver)).solve().x, first.x)


def test_a_change_of_size_is_refused_and_leaves_it_usable(call):
    function, arguments, keywords = call
    solver = Solver(function, *arguments, **keywords)
    with pytest.raises(ValueError, match=f"x0 has 3 entries where {N}"):
        solver.solve(x0=np.ones(3))
    with pytest.raises(TypeError, match="no argument 'start'"):
        solver.solve(start=0)
    assert solver.solve(maxiter=0).status is Status.MAX_ITERATIONS
    assert solver.solve().success


def test_other_changes_of_size_are_refused():
    solver = Solver(sparsebox.least_squares, lambda x, data: x - data, [0.0], args=(np.ones(3),))
    solver.solve()
    with pytest.raises(ValueError, match=r"fun\(x\) has 4 entries where 3"):
        solver.solve(args=(np.ones(4),))
    with pytest.raises(ValueError, match="3 variables"):
        Solver(sparsebox.lcp, CHAIN, LOAD).solve(M=np.eye(3), q=np.ones(3))


@pytest.mark.parametrize(
    "bad", [{"method": "newtn"}, {"options": {"a": 1}}, {"bounds": (1, 0)}, {"jac": 3}, {"tol": -1}]
)
@pytest.mark.parametrize("function", [sparsebox.root, sparsebox.minimize, sparsebox.least_squares])
def test_bad_input_is_refused_before_any_solve(function, bad):
    with pytest.raises((ValueError, TypeError)):
        Solver(function, np.sum, np.ones(3), **bad)


def test_only_the_solvers_are_taken():
    with pytest.raises(TypeError, match="function must be"):
        Solver(sparsebox.sensitivity)
    with pytest.raises(TypeError, match=r"root: .*x0"):
        Solver(sparsebox.root, balance)


def test_later_changes_to_the_arrays_do_not_reach_it():
    m, q, lb = CHAIN.copy(), LOAD.copy(), np.zeros(N)
    solver = Solver(sparsebox.lcp, m, q, bounds=(lb, None))
    m.data[:], q[:], lb[:] = 1, 1, 1
    assert_array_equal(solver.solve(tol=1e-9).x, sparsebox.lcp(CHAIN, LOAD, tol=1e-9).x)


def test_a_detected_pattern_and_its_analysis_are_kept():
    p = problems.bratu(40)
    order = np.random.default_rng(0).permutation(p.x0.size)
    solver = Solver(sparsebox.root, lambda x: p.fun(x[order]), p.x0)
    first, second = solver.solve(), solver.solve()
    assert np.abs(p.fun(second.x[order])).max() <= 1e-6
    assert second.nfev < first.nfev - 30 and total(second, "analyses") == 0


@pytest.mark.parametrize("given", [True, False])
def test_a_change_of_pattern_just_works(given):
    def jac(x, matrix):
        return matrix + sp.diags_array(3 * x**2)

    def fun(x, matrix):
        return matrix @ x + x**3 - LOAD

    solver = Solver(sparsebox.root, fun, np.zeros(N), jac=jac if given else None)
    for matrix in (CHAIN, CHAIN[ORDER][:, ORDER], sp.eye_array(N), CHAIN):
        result = solver.solve(args=(matrix,))
        assert result.success and np.abs(fun(result.x, matrix)).max() <= 1e-7


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_leaves_it_usable(error):
    def fun(x, fails):
        if fails and x.any():
            raise error
        return balance(x, LOAD)

    solver = Solver(sparsebox.root, fun, np.zeros(N), (False,), jac=slopes)
    solver.solve()
    with pytest.raises(error):
        solver.solve(args=(True,))
    assert np.abs(balance(solver.solve().x, LOAD)).max() <= 1e-7


def test_threads_may_share_one():
    solver = Solver(sparsebox.mcp, balance, np.zeros(N), jac=slopes)
    loads = [k * LOAD for k in range(1, 25)]
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda load: solver.solve(args=(load,)), loads)
    for result, load in zip(results, loads, strict=True):
        assert np.abs(np.minimum(result.x, balance(result.x, load))).max() <= 1e-6


def test_the_winner_of_the_race_leads_the_next_cold_solve():
    solver = Solver(sparsebox.root, lambda x: x**3 - 2 * x + 2, [1.0], jac=lambda x: 3 * x**2 - 2)
    first, second = solver.solve(), solver.solve()
    assert len(first.stages) > 1 and second.stages[0]["method"] == first.stages[-1]["method"]
    assert second.success and solver.solve(x0=first.x + 0.001).method == "newton"


def test_jax_sees_new_args_and_compiles_once_if_it_can(run_python):
    code = """
import jax, numpy as np, sparsebox
jax.config.update("jax_enable_x64", True)
for branches in (False, True):
    traces = []

    def fun(x, data, power):
        traces.append(1)
        return x**power - (data["level"] if not branches or data["level"] > 0 else 1)

    solver = sparsebox.Solver(sparsebox.root, fun, np.ones(3), ({"level": 8.0}, 3), jac="jax")
    assert np.allclose(solver.solve().x, 2)
    count = len(traces)
    assert np.allclose(solver.solve(args=({"level": 27.0}, 3)).x, 3)
    print(len(traces) > count)
    assert np.allclose(solver.solve(args=({"level": 16.0}, 2)).x, 4)
"""
    assert run_python(code).split() == ["False", "True"]


def test_a_sweep_shares_the_set_up_but_no_case_steers_the_next():
    cases = [{"args": (k * LOAD,)} for k in (1, 1.001, 1.002)]
    shared = {"fun": balance, "x0": np.zeros(N), "jac": slopes}
    results = sparsebox.solve_many(sparsebox.root, cases, **shared)
    for case, result in zip(cases, results, strict=True):
        assert_array_equal(result.x, sparsebox.root(**shared, **case).x)
