"""The main stage of `minimize` with constraints, on the kinds of model that jam it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from sparsebox import minimize


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_program_far_from_its_start(seed):
    rng, m, n = np.random.default_rng(seed), 80, 200
    a = sp.random_array((m, n), density=0.04, rng=rng, data_sampler=rng.standard_normal)
    a = (a + sp.eye_array(m, n)).tocsr()
    b = a @ (1e4 * rng.exponential(size=n) * (rng.random(n) < 0.5))
    cost = rng.exponential(size=n)
    result = minimize(
        lambda x: cost @ x,
        np.zeros(n),
        jac=lambda x: cost,
        hess=lambda x: sp.csr_array((n, n)),
        bounds=(0, None),
        constraints=LinearConstraint(a, b, b),
    )
    assert result.success and result.method == "path-following" and result.nit < 30
    assert result.fun == pytest.approx(linprog(cost, A_eq=a, b_eq=b).fun, rel=1e-6)
    assert_allclose(a @ result.x, b, atol=1e-4)


def test_a_small_time_step_is_not_taken_for_a_bad_unit():
    """The least effort to bring an oscillator to rest; Newton's first step solves it."""
    steps, h = 2000, 1 / 2000
    ahead, now = sp.eye_array(steps, steps + 1, k=1), sp.eye_array(steps, steps + 1)
    a = sp.block_array([[ahead - now, -h * now, None], [h * now, ahead - now, -h * now]]).tocsr()
    lb, ub = np.full((2, 3 * (steps + 1)), [[-np.inf], [np.inf]])
    lb[[0, steps + 1]] = ub[[0, steps + 1]] = 15.0, 5.0
    result = minimize(
        lambda x: 0.5 * h * x @ x,
        np.zeros(lb.size),
        jac=lambda x: h * x,
        hess=lambda x: h * sp.eye_array(x.size, format="csr"),
        bounds=(lb, ub),
        constraints=LinearConstraint(a, 0, 0),
    )
    assert result.success and result.nit <= 3
    assert np.abs(a @ result.x).max() <= 1e-8
    assert np.abs(h * result.x + a.T @ result.multipliers[0])[lb < ub].max() <= 1e-8


def test_restoration_frees_steps_that_the_bounds_block():
    """Waechter and Biegler's example of 2000, which no line search alone can solve."""
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        0,
        0,
        jac=lambda x: np.array([[2 * x[0], -1, 0], [1, 0, -1]]),
        hess=lambda x, v: np.diag([2 * v[0], 0, 0]),
    )
    result = minimize(
        lambda x: x[0],
        [-2.0, 3.0, 1.0],
        jac=lambda x: np.array([1.0, 0, 0]),
        hess=lambda x: np.zeros((3, 3)),
        bounds=[(None, None), (0, None), (0, None)],
        constraints=rows,
    )
    assert result.success and result.method == "path-following"
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-5)
