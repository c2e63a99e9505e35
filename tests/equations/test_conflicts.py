"""Proofs that there is no solution, and the rows that they name."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsebox
from sparsebox import LinearConstraint, Status


def chain_with_a_clash(n):
    """Row i is x[i + 1] - x[i] = 1, but the last says that x[13] - x[10] is 4."""
    a = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(n, n), format="lil")
    a[-1, -1], a[-1, 10], a[-1, 13] = 0, -1, 1
    return sp.csr_array(a), np.append(np.ones(n - 1), 4)


@pytest.mark.parametrize("n", [20, 5000])
def test_root_names_the_rows_that_clash(n):
    a, b = chain_with_a_clash(n)
    result = sparsebox.root(lambda x: a @ x - b, np.zeros(n), jac=lambda x: a)
    assert result.status is Status.NOT_A_ROOT and sorted(result.conflict) == [10, 11, 12, n - 1]
    assert "no solution" in result.message and f"F[{n - 1}]" in result.message


@pytest.mark.parametrize("n", [20, 5000])
def test_minimize_names_the_constraints_that_clash(n):
    a, b = chain_with_a_clash(n)
    rows = LinearConstraint(a, np.append(np.zeros(n - 1), 4), np.append(b[:-1], np.inf))
    result = sparsebox.minimize(
        lambda x: x @ x / 2,
        np.zeros(n),
        jac=lambda x: x,
        hess=lambda x: sp.eye_array(n),
        constraints=rows,
    )
    assert result.status is Status.INFEASIBLE and sorted(result.conflict) == [10, 11, 12, n - 1]


def test_an_unbounded_energy_names_the_variables_that_run_off():
    k, load = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]]), np.array([1, -0.999, 1])
    result = sparsebox.minimize(
        lambda x: x @ k @ x / 2 - load @ x,
        np.zeros(3),
        jac=lambda x: k @ x - load,
        hess=lambda x: k,
    )
    assert result.status is Status.UNBOUNDED and sorted(result.conflict) == [0, 1]


def test_rows_are_numbered_with_the_fixed_variables():
    bounds = sparsebox.Bounds([1, 0], [1, np.inf])
    result = sparsebox.lcp([[1, 0], [1, -1]], [0, -2], bounds=bounds)
    assert result.status is Status.NOT_A_ROOT and list(result.conflict) == [1]


def test_a_curved_row_proves_nothing():
    result = sparsebox.root(lambda x: x**2 + 1, [0.0], jac=lambda x: np.diag(2 * x))
    assert not result.success and "conflict" not in result


def test_a_clash_within_a_given_tolerance_is_none():
    result = sparsebox.root(lambda x: x[0] - x[1] - np.array([1, 1.001]), [0.0, 0], tol=1e-3)
    assert result.success and abs(result.x[0] - result.x[1] - 1.0005) <= 5e-4
