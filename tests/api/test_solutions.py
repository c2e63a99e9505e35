"""Problems whose solutions can be counted."""

import numpy as np
import pytest
from continuation_models import bratu, kojima_shindo
from numpy.testing import assert_allclose

from sparsebox import mcp, minimize, root, solutions


def points(found):
    assert all(result.success for result in found)
    return sorted(tuple(result.x.round(6) + 0.0) for result in found)


@pytest.mark.parametrize("n", [50, 20_000])
def test_both_of_bratus_solutions(n):
    found = solutions(root, bratu(n)[0], np.zeros(n), 2, args=(1.0,))
    assert_allclose([result.x.max() for result in found], [0.1405, 4.091], rtol=2e-3)


def test_both_of_kojima_and_shindos_solutions():
    found = solutions(mcp, kojima_shindo, np.ones(4), 4)
    assert_allclose(points(found), [[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]], atol=1e-5)


def test_the_three_equilibria_of_a_coordination_game():
    found = solutions(mcp, lambda z: [1 - 3 * z[1], 2 - 3 * z[0]], [0.5, 0.5], 5, bounds=(0, 1))
    assert_allclose(points(found), [[0, 0], [2 / 3, 1 / 3], [1, 1]], atol=1e-5)


def test_the_minima_of_himmelblaus_function_and_none_of_its_saddles():
    def fun(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    found = solutions(minimize, fun, [0.0, 0.0], 9)
    assert len(set(points(found))) == 4 and max(fun(result.x) for result in found) <= 1e-8


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_units_of_x_do_not_matter(unit):
    found = solutions(root, lambda x: np.polyval(np.poly([1, 2, -3]), x / unit), [unit / 2], 5)
    assert_allclose(sorted(result.x[0] / unit for result in found), [-3, 1, 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (lambda x: x**3 + x - 1, 1),
        (lambda x: (x - 2) ** 3, 1),
        (lambda x: x**2 + 1, 0),
        (np.exp, 0),
    ],
)
def test_one_where_there_is_one_and_none_where_there_is_none(fun, count):
    assert len(solutions(root, fun, [0.5], 5)) == count


@pytest.mark.parametrize("roots", [(-1e-6, 1e-6), (1e6, 1e6 + 1)])
def test_roots_that_are_small_or_close_count_as_two(roots):
    found = solutions(root, lambda x: (x - roots[0]) * (x - roots[1]), [1.0], 3)
    assert_allclose(sorted(result.x[0] for result in found), roots, atol=0.01 * np.ptp(roots))


def test_only_the_minima_of_a_function_with_saddles_are_listed():
    found = solutions(minimize, lambda x: ((x * x - 1) ** 2).sum(), [0.3, 0.2], 9)
    assert_allclose(np.abs([result.x for result in found]), np.ones((4, 2)), atol=1e-5)
