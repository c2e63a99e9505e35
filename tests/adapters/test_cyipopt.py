"""cyipopt's interface, on problem 71 of Hock and Schittkowski."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsebox.cyipopt as cyipopt

START, BEST = [1.0, 5, 5, 1], 17.0140173


class Hs71(cyipopt.Problem):
    def __init__(self):
        super().__init__(4, 2, lb=[1] * 4, ub=[5] * 4, cl=[25, 40], cu=[2e19, 40])

    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        total = x[:3].sum()
        return [x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total]

    def constraints(self, x):
        return [x.prod(), x @ x]

    def jacobian(self, x):
        return np.r_[x.prod() / x, 2 * x]


def test_the_answer_has_ipopts_signs():
    problem = Hs71()
    x, info = problem.solve(START)
    assert info["status"] == 0 and info["obj_val"] == pytest.approx(BEST)
    slopes = problem.gradient(x) + info["mult_g"] @ problem.jacobian(x).reshape(2, 4)
    assert_allclose(slopes - info["mult_x_L"] + info["mult_x_U"], 0, atol=1e-6)
    assert info["mult_g"][0] < 0 < info["mult_x_L"][0]


def test_scaling_and_a_warm_start_leave_the_answer_as_it_is():
    x, cold = Hs71().solve(START)
    problem = Hs71()
    problem.add_option(b"nlp_scaling_method", b"user-scaling")
    problem.set_problem_scaling(2.0, [1, 4, 1, 0.5], [0.1, 1])
    again, warm = problem.solve(x, cold["mult_g"], cold["mult_x_L"], cold["mult_x_U"])
    assert_allclose(again, x, atol=1e-6)
    assert_allclose(warm["mult_g"], cold["mult_g"], atol=1e-5)
    assert warm["result"].nit < cold["result"].nit


def test_intermediate_and_the_limit_end_with_ipopts_codes():
    class Impatient(Hs71):
        def intermediate(self, mode, count, *rest):
            return count < 2

    assert Impatient().solve(START)[1]["status"] == 5
    problem = Hs71()
    problem.add_option("max_iter", 1)
    assert problem.solve(START)[1]["status"] == -1


def test_the_iterate_can_be_read_only_during_a_solve():
    seen = []

    class Watched(Hs71):
        def intermediate(self, *figures):
            seen.append(self.get_current_iterate() | self.get_current_violations())

    problem = Watched()
    x, _ = problem.solve(START)
    assert_allclose([seen[0]["x"], seen[-1]["x"]], [START, x], atol=1e-6)
    assert_allclose(seen[0]["g_violation"], [0, 12])
    assert_allclose(seen[-1]["grad_lag_x"], 0, atol=1e-6)
    with pytest.raises(RuntimeError, match="during a call to solve"):
        problem.get_current_iterate()


def test_a_malformed_callback_ends_with_ipopts_code():
    class Short(Hs71):
        def gradient(self, x):
            return [1.0]

    info = Short().solve(START)[1]
    assert info["status"] == -13 and b"gradient gave 1 values" in info["status_msg"]


def test_an_option_that_changes_the_answer_is_refused():
    with pytest.raises(TypeError, match="mu_target"):
        Hs71().add_option("mu_target", 0.1)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_a_callback_reaches_the_user(error):
    class Faulty(Hs71):
        def objective(self, x):
            if x[1] < 4.9:
                raise error
            return super().objective(x)

    with pytest.raises(error):
        Faulty().solve(START)


def test_minimize_ipopt_reports_an_infeasible_problem():
    row = {"type": "ineq", "fun": lambda x: -1 - x @ x, "jac": lambda x: -2 * x}
    result = cyipopt.minimize_ipopt(lambda x: x.sum(), [1.0, 2.0], constraints=row)
    assert not result.success and result.status == 2


def test_no_client_is_loaded_unasked_and_cyipopt_can_be_replaced():
    code = """
import importlib.util, sys, sparsebox, sparsebox.cyipopt
assert not {"casadi", "cvxpy", "cyipopt", "openmdao", "petsc4py", "pyomo"} & set(sys.modules)
sparsebox.cyipopt.replace_cyipopt()
import cyipopt
print(cyipopt.Problem is sparsebox.cyipopt.Problem and bool(importlib.util.find_spec("cyipopt")))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


def test_a_maximum_has_its_multiplier_at_the_bound_that_holds_it():
    options = {"obj_scaling_factor": -1.0}
    result = cyipopt.minimize_ipopt(
        lambda x: -(x - 3) @ (x - 3), [1.0], bounds=[(0, 2)], options=options
    )
    multipliers = np.abs([result.info["mult_x_L"], result.info["mult_x_U"]])
    assert_allclose(multipliers, [[0], [2]], atol=1e-5)
