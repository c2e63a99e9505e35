"""Independent blocks, triangular forms and structural singularity."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsebox import Status, least_squares, mcp, root
from sparsebox.sparse.blocks import BlockFinder
from sparsebox.sparse.growing import GrowingPattern

D = sp.diags_array


def cells(count, seed):
    """In each cell a saturating equation and a steep one, from starts of very different quality."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(-3, 3, (2, count))

    def fun(x):
        u, v = x[:count] - a, x[count:] - b
        return np.r_[np.arctan(u + 0.3 * v), np.expm1(v) - 0.1 * u]

    def jac(x):
        u, v = x[:count] - a, x[count:] - b
        slope = 1 / (1 + (u + 0.3 * v) ** 2)
        return sp.block_array([[D(slope), D(0.3 * slope)], [-0.1 * sp.eye(count), D(np.exp(v))]])

    return fun, jac, np.r_[a, b] + rng.uniform(-4, 4, 2 * count), np.r_[a, b]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_batch_of_cells_from_starts_of_any_quality(seed, shuffled):
    fun, jac, x0, solution = cells(3000, seed)
    order = np.random.default_rng(seed).permutation(6000) if shuffled else np.arange(6000)
    with np.errstate(over="ignore"):
        result = root(lambda x: fun(x)[order], x0, jac=lambda x: jac(x).tocsr()[order])
    assert result.success and np.allclose(result.x, solution, atol=1e-6)


def test_a_batch_of_complementarity_problems():
    fun, jac, x0, _ = cells(3000, 0)
    with np.errstate(over="ignore"):
        result = mcp(fun, x0, jac=jac)
    assert result.success and np.abs(np.minimum(result.x, fun(result.x))).max() <= 1e-8


def test_a_batch_of_fits_has_a_damping_for_each():
    rng, count, t = np.random.default_rng(0), 500, np.linspace(0, 2, 12)
    height, rate = rng.uniform(0.5, 20, count), rng.uniform(0.1, 5, count)
    data = height[:, None] * np.exp(-rate[:, None] * t)

    def fun(x):
        return (x[::2, None] * np.exp(-x[1::2, None] * t) - data).ravel()

    result = least_squares(
        fun, np.ones(2 * count), jac_sparsity=sp.kron(sp.eye(count), np.ones((12, 2)))
    )
    assert result.success
    assert np.allclose(result.x[::2], height) and np.allclose(result.x[1::2], rate)


def test_a_cell_without_a_root_leaves_the_others_solved():
    target = np.r_[-1.0, np.linspace(1, 50, 499)]
    result = root(lambda x: x**2 - target, np.full(500, 0.3), jac=lambda x: D(2 * x))
    assert result.status is Status.NOT_A_ROOT
    assert np.abs(result.x[1:] ** 2 - target[1:]).max() <= 1e-8


def test_blocks_that_only_seem_apart_at_the_start():
    n = 200

    def fun(x):
        return np.r_[x[:n] - 2 + x[n:] ** 2, x[n:] - 2 + x[:n] ** 3]

    def jac(x):
        matrix = sp.block_array([[sp.eye(n), D(2 * x[n:])], [D(3 * x[:n] ** 2), sp.eye(n)]]).tocsr()
        matrix.eliminate_zeros()
        return matrix

    result = root(fun, np.zeros(2 * n), jac=jac)
    assert result.success and np.abs(fun(result.x)).max() <= 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_the_blocks_are_the_connected_components(seed):
    matrix = sp.random_array((300, 300 + 40 * (seed % 2)), density=0.003, rng=seed)
    blocks = BlockFinder(paired=False).update(GrowingPattern().adopt(matrix))
    count, labels = connected_components(sp.block_array([[None, matrix], [matrix.T, None]]))
    found = np.r_[blocks.rows.labels, blocks.columns.labels]
    assert blocks.count == count == len(set(zip(found, labels, strict=True)))


def triangular(seed, sizes):
    """Random blocks, each fed by earlier ones, with rows and columns in any order."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    blocks = [rng.normal(size=(k, k)) * (rng.random((k, k)) < 4 / k) for k in sizes]
    blocks = [b + 4 * np.eye(len(b))[rng.permutation(len(b))] for b in blocks]
    rows, first = np.arange(sizes[0], n), np.repeat(np.cumsum(sizes)[:-1], sizes[1:])
    feeds = sp.coo_array((np.full(rows.size, 0.3), (rows, rng.integers(first))), (n, n))
    return sp.csr_array(sp.block_diag(blocks) + feeds)[rng.permutation(n)][:, rng.permutation(n)]


@pytest.mark.parametrize("seed", range(4))
def test_only_the_diagonal_blocks_are_factored(seed):
    a = triangular(seed, np.random.default_rng(seed).integers(1, 40, 150).tolist())
    result = root(lambda x: a @ x - 1, np.zeros(a.shape[0]), jac=lambda x: a)
    assert result.nit == 1 and result.stages[0]["linear_solvers"] == ["block-triangular"]
    assert np.abs(a @ result.x - 1).max() <= 1e-9


def test_a_triangular_form_is_found_again_when_a_zero_fills():
    a = triangular(0, [5] * 400)
    result = root(
        lambda x: a @ x + 0.1 * x**3 - 1, np.zeros(2000), jac=lambda x: a + D(0.3 * x**2), tol=1e-10
    )
    assert np.abs(a @ result.x + 0.1 * result.x**3 - 1).max() <= 1e-10


@pytest.mark.parametrize("extra", [0, 500])
def test_a_structurally_singular_system_is_explained(extra):
    def fun(x):
        head = [x[0] ** 2 + x[1] ** 2 - 1, x[0] - x[1], x[0] * x[1] - 2, x[2] * x[3] - x[0]]
        return np.r_[head, x[4:] ** 3 - 8]

    result = root(fun, np.ones(4 + extra))
    assert not result.success
    assert "Too many equations: F[0], F[1] and F[2], since these 3 use only 2" in result.message
    assert "Not determined: x[2] and x[3], with only 1 of the equations for 2" in result.message


def test_a_jacobian_that_is_zero_at_one_point_is_not_called_structurally_singular():
    result = root(lambda x: x**2 + 1, np.zeros(3))
    assert result.status is Status.NOT_A_ROOT and "structurally" not in result.message


@pytest.mark.parametrize("stages", [1, 200])
def test_newton_goes_on_from_a_singular_first_jacobian(stages):
    """Flash drums whose two phases start alike, so that no balance tells their flows apart."""
    volatility = np.linspace(1.8, 2.2, stages)

    def fun(z):
        liquid, vapour, x, y = z.reshape(4, -1)
        return np.r_[
            y - volatility * x,
            (1 - y) - 0.4 * (1 - x),
            liquid + vapour - 40,
            liquid * x + vapour * y - 20,
        ]

    result = root(fun, np.full(4 * stages, 0.5))
    assert result.method == "newton" and np.abs(fun(result.x)).max() <= 1e-7


def test_a_failure_names_the_equation_with_the_largest_error():
    result = root(
        lambda x: x - 1, np.zeros(100), bounds=(0, np.where(np.arange(100) == 50, 0.5, 9))
    )
    assert np.abs(result.x - 1).argmax() == 50
    assert "The largest error is in F[50]: 5.0e-01." in result.message
