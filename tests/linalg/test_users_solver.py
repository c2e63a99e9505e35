"""The user's own linear solver, and a preconditioner made for each matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import ldl
from scipy.sparse.linalg import LinearOperator, spilu, splu

from sparsebox import LinearConstraint, LinearSolver, least_squares, mcp, minimize, problems, root

N = 400
LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
A, LOAD = sp.csr_array(sp.kronsum(LINE, LINE)), np.sin(np.linspace(0, 9, N))


def fun(x):
    return A @ x + x**3 - LOAD


def jac(x):
    return A + sp.diags_array(3 * x**2)


def energy(x):
    return x @ (A @ x) / 2 + (x**4).sum() / 4 - LOAD @ x


SOLVERS = {
    "root": lambda **k: root(fun, np.zeros(N), jac=jac, **k),
    "mcp": lambda **k: mcp(fun, np.zeros(N), jac=jac, **k),
    "least_squares": lambda **k: least_squares(fun, np.zeros(N), jac, **k),
    "minimize": lambda **k: minimize(energy, np.zeros(N), jac=fun, hess=jac, bounds=(0, None), **k),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("hook", ["factor", "preconditioner"])
def test_each_function_uses_it(solver, hook):
    seen = []

    def make(matrix):
        seen.append(matrix)
        solve = (splu if hook == "factor" else spilu)(matrix.tocsc()).solve
        matrix.data[:] = np.nan  # it is the user's own copy
        return solve

    result = SOLVERS[solver](linear_solver=LinearSolver(**{hook: make}))
    error = np.minimum(result.x, fun(result.x)) if solver in ("mcp", "minimize") else fun(result.x)
    assert result.success and np.abs(error).max() <= 1e-6
    assert len(seen) > 1 and all(type(a) is sp.csr_array and a.shape == (N, N) for a in seen)


@pytest.mark.parametrize("answer", [np.zeros_like, lambda b: b * np.nan])
def test_a_wrong_answer_is_not_trusted(answer):
    with pytest.warns(RuntimeWarning, match="factor returned NaN, infinity or only zeros"):
        result = SOLVERS["root"](
            linear_solver=LinearSolver(factor=lambda matrix: answer), maxiter=30
        )
    assert not result.success


def test_it_may_call_a_matrix_singular():
    own = LinearSolver(factor=lambda matrix: np.linalg.inv(matrix.toarray()).dot)
    result = root(lambda x: x**3 - 8, [0.0], jac=lambda x: np.diag(3 * x**2), linear_solver=own)
    assert result.success and result.x == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda matrix: None, TypeError, "must return a function b -> x"),
        (lambda matrix: sp.eye_array(3), ValueError, r"factor has shape \(3, 3\)"),
        (lambda matrix: lambda b: b[1:], ValueError, "returned 399 values"),
        (lambda matrix: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_mistakes_are_named(make, error, words):
    with pytest.raises(error, match=words):
        SOLVERS["root"](linear_solver=LinearSolver(factor=make))


def test_an_operator_is_applied_even_if_it_can_also_solve():
    given = LinearOperator((N, N), splu(A.tocsc()).solve)
    given.solve = lambda b: pytest.fail("a preconditioner is applied, not inverted")
    result = SOLVERS["root"](linear_solver=LinearSolver(preconditioner=given))
    assert result.success and np.abs(fun(result.x)).max() <= 1e-8


def test_what_cannot_be_combined():
    with pytest.raises(ValueError, match="give it alone"):
        LinearSolver("pardiso", factor=splu)
    with pytest.raises(ValueError, match="preconditioner cannot serve constraints"):
        own = LinearSolver(preconditioner=spilu)
        SOLVERS["minimize"](constraints=LinearConstraint(np.ones(N), 1, 1), linear_solver=own)


def by_superlu(matrix):
    return splu(matrix.tocsc()).solve


class ByLapack:
    """A symmetric indefinite factorisation that reports its inertia."""

    def __init__(self, matrix):
        self.matrix = matrix.toarray()
        self.negatives = np.count_nonzero(np.linalg.eigvalsh(ldl(self.matrix)[1]) < 0)

    def __call__(self, b):
        return np.linalg.solve(self.matrix, b)


@pytest.mark.parametrize("make", [by_superlu, ByLapack])
@pytest.mark.parametrize("method", ["auto", "shifted-interior"])
def test_it_serves_constraints(make, method):
    p, seen = problems.van_der_pol(30), []
    own = LinearSolver(factor=lambda matrix: seen.append(matrix) or make(matrix))
    given = {"jac": p.jac, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    result = minimize(p.fun, p.x0, method=method, linear_solver=own, **given)
    assert result.success and result.fun == pytest.approx(minimize(p.fun, p.x0, **given).fun)
    assert len(seen) >= result.nit and all(abs(a - a.T).max() < 1e-15 for a in seen)


@pytest.mark.parametrize("make", [by_superlu, ByLapack])
@pytest.mark.parametrize("start", [0.0, 0.01])
def test_it_does_not_end_at_a_maximum(make, start):
    """On the plane x0 + x1 = 0, f has a maximum at the origin between two minima."""
    result = minimize(
        lambda x: np.sum((x * x - 1) ** 2),
        [start, -start],
        jac=lambda x: 4 * x * (x * x - 1),
        hess=lambda x: np.diag(12 * x * x - 4),
        constraints=LinearConstraint([1, 1], 0, 0),
        linear_solver=LinearSolver(factor=make),
    )
    assert result.success and np.abs(result.x) == pytest.approx([1, 1], abs=1e-6)


def test_a_start_at_a_saddle_is_left_though_no_inertia_is_reported():
    """The first step of the check for a saddle meets only positive curvature."""
    result = minimize(
        lambda x: x @ (A @ x) / 2 + np.sum(x**4 / 4 - x * x / 4),
        np.zeros(N),
        jac=lambda x: A @ x + x**3 - x / 2,
        hess=lambda x: A + sp.diags_array(3 * x * x - 0.5),
        constraints=LinearConstraint(sp.eye_array(1, N) - sp.eye_array(1, N, k=1), 0, 0),
        linear_solver=LinearSolver(factor=by_superlu),
    )
    assert result.success and result.fun < -1
