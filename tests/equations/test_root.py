"""`root` on the problems of Kanzow and Klug 2005, and on inputs that trip other solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, splu

from sparsebox import Bounds, LinearSolver, Status, problems, root
from sparsebox.problems.grids import laplacian

PAPER = "affine-trust-region"
both_methods = pytest.mark.parametrize("method", ["auto", PAPER])

TABLE_1 = {
    **{f"h-equation {c}": lambda c=c: problems.h_equation(1000, c) for c in (0.99, 0.9999, 1)},
    "seven-diagonal": problems.seven_diagonal,
    "reactor 1e4": lambda: problems.reactor(10_000),
    "reactor 1e5": problems.reactor,
    "chemical": problems.chemical_equilibrium,
    "chemical squared": lambda: problems.chemical_equilibrium(squared=True),
    "bvp1": problems.bvp1,
    "bvp2": problems.bvp2,
    "bvp3": problems.bvp3,
    **{f"floudas {k}": lambda k=k: problems.floudas(k) for k in range(1, 10)},
}


def solve(p, **settings):
    return root(p.fun, p.x0, **{"jac": p.jac, "bounds": p.bounds} | settings)


def assert_root(p, result, tol=1e-8):
    assert result.success, result.message
    assert np.abs(p.fun(result.x)).max() <= tol
    assert np.all(p.bounds.lb <= result.x) and np.all(result.x <= p.bounds.ub)


@pytest.mark.parametrize("name", TABLE_1)
def test_auto_solves_table_1(name):
    p = TABLE_1[name]()
    assert_root(p, solve(p, tol=1e-8))


@pytest.mark.parametrize(
    ("p", "index", "value"),
    [
        (problems.seven_diagonal(100), 0, 0.6307247080),
        (problems.chemical_equilibrium(11), 0, 2.915725423895),
        (problems.chemical_equilibrium(11, squared=True), 2, 19.986291646552),
        (problems.h_equation(), 999, 2.4722232874),
        (problems.bvp1(), 0, 2.1154039286),
        (problems.floudas(7), 4, 7.9999714405),
        (problems.floudas(8), 0, 0.7249868948),
    ],
)
def test_known_solutions(p, index, value):
    assert solve(p, tol=1e-12).x[index] == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(
    ("number", "nit", "nfev", "residual"), [(2, 12, 13, 2.790805e-10), (5, 9, 12, 2.387465e-09)]
)
def test_named_method_reproduces_table_1(number, nit, nfev, residual):
    p = problems.floudas(number)
    result = solve(p, method=PAPER, tol=1e-6)
    assert (result.nit, result.nfev) == (nit, nfev)
    assert np.abs(p.fun(result.x)).max() == pytest.approx(residual, rel=1e-3)


@pytest.mark.parametrize("scaling", ["minimum", "coleman-li"])
@pytest.mark.parametrize("number", [1, 3, 4, 5, 6, 9])
def test_named_method_is_interior_and_monotone(scaling, number):
    p, seen = problems.floudas(number), []
    result = root(
        lambda x: seen.append(x) or p.fun(x),
        p.x0,
        jac=p.jac,
        bounds=p.bounds,
        method=PAPER,
        options={"scaling": scaling},
    )
    assert_root(p, result)
    assert np.all(p.bounds.lb < seen) and np.all(seen < p.bounds.ub)
    assert np.all(np.diff(result.history["residual_norm"]) <= 0)


@both_methods
def test_h_equation_matrix_free(method):
    p = problems.h_equation(100_000, matrix_free=True)
    result = solve(p, method=method)
    assert_root(p, result)
    assert result.linear_solver == "krylov"
    assert result.x.mean() == pytest.approx(2 / 1.1)


def test_preconditioner_cuts_the_products():
    p, products = problems.bratu(40), []

    def jac(x):
        matrix = p.jac(x)
        return LinearOperator(matrix.shape, lambda v: products.append(1) or matrix @ v, dtype=float)

    assert_root(p, solve(p, jac=jac))
    plain = len(products)
    inverse = LinearOperator((1600, 1600), splu(laplacian(40).tocsc()).solve)
    assert_root(p, solve(p, jac=jac, linear_solver=LinearSolver(preconditioner=inverse)))
    assert len(products) - plain < plain / 4


def test_named_method_asks_for_a_missing_transpose():
    def jac(x):
        return LinearOperator((1, 1), lambda v: v / (1 + x**2), dtype=float)

    assert root(np.arctan, [10.0], jac=jac).success
    with pytest.raises(ValueError, match="rmatvec"):
        root(np.arctan, [10.0], jac=jac, method=PAPER)


@both_methods
def test_coloured_differences(method):
    p = problems.seven_diagonal(5000)
    result = solve(p, jac=None, jac_sparsity=p.jac(p.x0 + 0.1), method=method)
    assert_root(p, result)
    assert result.nfev <= 8 * result.nit + 1 + 1 + 3  # a check of the steps, and three probes


@both_methods
def test_jac_true_and_args(method):
    result = root(lambda x, c: (x**2 - c, np.diag(2 * x)), [1, 1], (4,), jac=True, method=method)
    assert_allclose(result.x, 2)


@both_methods
def test_semismooth(method):
    result = root(lambda x: np.minimum(x, x[::-1] - [1, -2] + 2 * x), [3, 3], method=method)
    assert_allclose(result.x, [0.5, 0], atol=1e-8)


@both_methods
@pytest.mark.parametrize("copies", [1, 200])
def test_singular_everywhere(method, copies):
    a = sp.kron(sp.eye_array(copies), np.ones((2, 2)), format="csr")
    result = root(lambda x: a @ x - 2, np.zeros(2 * copies), jac=lambda x: a, method=method)
    assert result.success
    assert_allclose(a @ result.x, 2, atol=1e-8)


@both_methods
@pytest.mark.parametrize("linear_solver", ["dense", "banded", "pardiso", "superlu", "krylov"])
def test_inconsistent_singular_system(method, linear_solver):
    a = sp.csr_array(np.ones((2, 2)))
    result = root(
        lambda x: a @ x - [1, 2],
        [0, 0],
        jac=lambda x: a,
        method=method,
        linear_solver=linear_solver,
    )
    assert result.status is Status.NOT_A_ROOT
    assert result.x.sum() == pytest.approx(1.5) and np.abs(result.x).max() < 1e3


@both_methods
def test_no_root_in_the_box(method):
    result = root(lambda x: x**2 + 1, [1.5], bounds=(-1, 2), method=method)
    assert result.status is Status.NOT_A_ROOT
    assert abs(result.x[0]) < 1e-3


@both_methods
def test_root_beyond_the_bound(method):
    result = root(lambda x: x - 5, [1.5], bounds=(-1, 2), method=method)
    assert result.status is Status.NOT_A_ROOT
    assert result.x[0] == pytest.approx(2)


@both_methods
def test_root_on_the_bound(method):
    result = root(lambda x: np.sqrt(x) + x, [1.0], bounds=(0, None), method=method, tol=1e-6)
    assert result.success and 0 <= result.x[0] < 1e-12


@pytest.mark.parametrize("jac", [None, lambda x: 2 * x - 2])
def test_zero_derivative_at_the_start(jac):
    x = root(lambda x: x**2 - 2 * x, 1, jac=jac).x[0]
    assert min(abs(x), abs(x - 2)) < 1e-8


def test_trapped_on_a_bound():
    def fun(x):
        t, a = x
        return np.array([np.cos(a) + np.sin(t) - 0.5, np.sin(a) + np.cos(t) - 0.3])

    result = root(fun, [0.3, 1], bounds=[(None, None), (0, 10)])
    assert np.abs(fun(result.x)).max() <= 1e-8 and 0 <= result.x[1] <= 10


@both_methods
@pytest.mark.parametrize("start", [1e-9, 1e-15, 1e-300])
@pytest.mark.parametrize("jac", [None, lambda x: 1])
def test_tiny_start(method, start, jac):
    assert_allclose(root(lambda x: x - 3, start, jac=jac, method=method).x, 3)


@both_methods
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_x(method, unit):
    result = root(lambda x: (x / unit) ** 3 - 8, [unit], bounds=(0, None), method=method)
    assert_allclose(result.x, 2 * unit)


def test_large_terms_in_one_equation_excuse_no_other():
    result = root(lambda x: np.array([1e14 * (x[0] - 1), x[1] ** 2 + 1e-3]), [2.0, 1.0])
    assert not result.success


def test_a_start_near_the_root_does_not_tighten_tol():
    result = root(lambda x: x**2 - 2, [1.41421356])
    assert result.success and result.tol == 1e-8


@both_methods
def test_reused_output_array(method):
    out = np.empty(2)

    def fun(x):
        out[:] = 10 * (x[1] - x[0] ** 2), 1 - x[0]
        return out

    assert_allclose(root(fun, [2, 2], method=method).x, 1)


@both_methods
@pytest.mark.parametrize("linear_solver", ["auto", "banded", "pardiso", "superlu"])
def test_pattern_grows(method, linear_solver):
    result = root(
        lambda x: [x[0] + x[1] ** 2 - 2, x[1] - 1],
        [0, 0],
        jac=lambda x: sp.csr_array([[1, 2 * x[1]], [0, 1]]),
        method=method,
        linear_solver=linear_solver,
    )
    assert_allclose(result.x, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_other_number_types_and_vector_shapes(dtype):
    a = sp.csr_array(np.array([[2, 1], [1, 3]], dtype))
    start = np.zeros((4, 2), dtype)[::2, :1]
    assert_allclose(root(lambda x: (a @ x - [3, 4])[:, None], start, jac=lambda x: a).x, 1)


@both_methods
@pytest.mark.parametrize("n", [5, 500])
def test_non_square(method, n):
    a = sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(n, n + 1), format="csr")
    wide = root(lambda x: a @ x - 1, np.zeros(n + 1), jac=lambda x: a, method=method)
    assert_allclose(a @ wide.x, 1)
    tall = root(lambda x: a.T @ (x - 1), np.zeros(n), jac=lambda x: a.T, method=method)
    assert_allclose(tall.x, 1)


@both_methods
def test_undefined_on_the_bound_where_it_starts(method):
    with np.errstate(divide="ignore"):
        assert_allclose(root(np.log, [0.0], bounds=(0, None), method=method).x, 1)


def test_nan_in_the_jacobian_is_located():
    result = root(lambda x: x - 1, [0, 0], jac=lambda x: sp.csr_array([[1, 0], [np.nan, 1]]))
    assert result.status is Status.NON_FINITE and "row 1, column 0" in result.message


def test_a_complementarity_solution_is_no_root():
    assert_allclose(root(lambda x: (x - 1) * (x - 2), [0], bounds=(0, None)).x, 1)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds([0, -9], [9, 0]),
        [(0, None), (None, 0)],
        ([0, -np.inf], [1e20, 0]),
        (np.array([0, -9]), np.array([9, 0])),
    ],
)
def test_ways_to_write_bounds(bounds):
    assert_allclose(root(lambda x: x**2 - 4, [-1, 1], bounds=bounds).x, [2, -2])


@pytest.mark.parametrize(
    ("settings", "kind", "words"),
    [
        ({"bounds": [[0, 1], [2, 3]]}, ValueError, "Pass Bounds"),
        ({"jac": np.eye(2)}, TypeError, "lambda x: A"),
        ({"jac": True}, TypeError, "pair"),
        ({"jac": lambda x: np.eye(3)}, ValueError, r"jac has shape \(3, 3\)"),
        ({"jac": lambda x: 1j * sp.eye_array(2)}, TypeError, "jac must be real"),
        ({"jac_sparsity": np.eye(3)}, ValueError, "jac_sparsity has shape"),
        ({"fun": lambda x: None}, TypeError, r"fun\(x\).*None"),
        ({"fun": lambda x: x + 1j}, TypeError, "real"),
        ({"fun": lambda x: np.eye(2)}, ValueError, "vector"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"method": PAPER, "options": {"sigmaa": 0.5}}, ValueError, "Did you mean 'sigma'"),
        ({"method": PAPER, "options": {"sigma": 2}}, ValueError, "between 0 and 1"),
    ],
)
def test_bad_input(settings, kind, words):
    with pytest.raises(kind, match=words):
        root(**{"fun": lambda x: x - 1, "x0": [0, 0]} | settings)


@both_methods
@pytest.mark.parametrize(
    ("fun", "jac", "start"),
    [
        (lambda x: np.tan(x) - 1, lambda x: np.cos(x) ** -2, np.pi / 2),
        (lambda x: np.sin(x) + 2, np.cos, 1e15),
        (lambda x: 1e-9 * (x**2 + 1), lambda x: 2e-9 * x, 1e4),
    ],
)
def test_default_tol_is_not_fooled_by_poles_or_far_starts(method, fun, jac, start):
    result = root(fun, start, jac=jac, method=method)
    assert not result.success or abs(fun(result.x)[0]) < 1e-8 * abs(jac(result.x)[0]) < 1


@both_methods
@pytest.mark.parametrize(
    ("fun", "start", "expected"),
    [
        (lambda x: 1e-9 * (np.exp(x) - 2), 14, np.log(2)),
        (lambda x: 1e-9 * (x**3 - 8), 300, 2),
        (lambda x: np.exp(x) - 1 - 1e-10, 0, 1e-10),
        (lambda x: 1e9 * (np.exp(x) - 1 - 1e-4), 1, np.log1p(1e-4)),
        (lambda x: (x / 1e-9) ** 3 + x / 1e-9 - 2, 0, 1e-9),
    ],
)
def test_default_tol_and_differences_follow_the_scale(method, fun, start, expected):
    result = root(fun, start, method=method)
    assert result.success and result.x[0] == pytest.approx(expected, rel=1e-5)


@both_methods
def test_root_reached_only_on_the_bound(method):
    assert root(lambda x: np.sqrt(1 - x * x), 0.5, bounds=(0, 1), method=method).x == 1
    assert root(lambda x: 1e9 * (x - 1), 2, bounds=(1, None), tol=1e-8, method=method).x == 1


def test_fixed_variable_with_a_preconditioned_operator_that_has_no_transpose():
    a = laplacian(30)
    lb, ub = np.zeros(900), np.full(900, 5.0)
    lb[7] = ub[7] = 1
    result = root(
        lambda x: a @ (x - 1),
        lb,
        jac=lambda x: LinearOperator(a.shape, a.dot),
        bounds=(lb, ub),
        linear_solver=LinearSolver(preconditioner=LinearOperator(a.shape, splu(a.tocsc()).solve)),
    )
    assert_allclose(result.x, 1, atol=1e-6)
