"""Sensitivities by differences, where the size of p or x says nothing about the right step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsebox import LinearConstraint, least_squares, mcp, minimize, root, sensitivity

DATE = 1.7e9
# Each shape comes with its slope at 0.5.
SHAPES = {
    "step": (np.tanh, 1 - np.tanh(0.5) ** 2),
    "peak": (lambda u: np.exp(-u * u), -np.exp(-0.25)),
    "wave": (np.sin, np.cos(0.5)),
    "table": (lambda u: np.interp(u, [-1, 0, 1, 2], [0, 1, 3, 0]), 2.0),
}


def slopes_of(solver, fun, x0, p, **given):
    result = solver(fun, x0, args=(p,), **given)
    return sensitivity(solver, fun, result, p, **given) @ np.eye(np.size(p))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("trend", [0.0, 0.3])
@pytest.mark.parametrize(
    ("origin", "width"),
    [
        (DATE, 2**-4),
        (DATE, 60),
        (DATE, 86400),
        (DATE, 1e12),
        (1e3 * DATE, 1e3),
        (0, 1e-12),
        (1, 1e-7),
    ],
)
def test_a_feature_of_any_width_in_p(shape, trend, origin, width):
    curve, slope = SHAPES[shape]

    def fun(x, p):
        u = (p - origin) / width
        return x - curve(u) - trend * u

    found = slopes_of(root, fun, [0.0], origin + width / 2)
    assert_allclose(found * width, slope + trend, rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", [mcp, least_squares, minimize])
def test_a_date_in_every_solver(shape, solver):
    curve, slope = SHAPES[shape]

    def fun(x, p):
        misfit = x - 2 - curve((p - DATE) / 60)
        return misfit @ misfit if solver is minimize else misfit

    assert_allclose(slopes_of(solver, fun, [1.0], DATE + 30) * 60, slope, rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("width", [1, 60, 1e5])
@pytest.mark.parametrize("solver", [root, least_squares])
def test_a_date_in_x(shape, width, solver):
    curve, slope = SHAPES[shape]
    found = slopes_of(
        solver, lambda x, p: curve((x - DATE) / width) - p, [DATE + width / 2], curve(0.5)
    )
    assert_allclose(found / width, 1 / slope, rtol=1e-4)


@pytest.mark.parametrize("width", [1e6, 1e9, 1e12])
def test_a_feature_far_wider_than_p(width):
    found = slopes_of(root, lambda x, p: x - np.exp(p / width), [0.0], 1.0)
    assert_allclose(found * width, 1, rtol=1e-4)


@pytest.mark.parametrize("pull", [0.0, 1e-4])
def test_a_narrow_well_at_a_date(pull):
    def fun(x, p):
        return pull * (x[0] - DATE) ** 2 / 2 - np.exp(-(((x[0] - p) / 10) ** 2))

    def jac(x, p):
        return pull * (x - DATE) + (x - p) / 50 * np.exp(-(((x - p) / 10) ** 2))

    found = slopes_of(minimize, fun, [DATE], DATE, jac=jac)
    assert_allclose(found, 0.02 / (0.02 + pull), rtol=1e-4)
    with pytest.raises(ValueError, match=r"too short a distance in x\[0\]"):
        slopes_of(minimize, fun, [DATE], DATE)


def test_a_minimum_at_zero_without_jac():
    found = slopes_of(minimize, lambda x, p: np.cosh(x - p).sum() - 3, np.ones(3), np.zeros(3))
    assert_allclose(found, np.eye(3), atol=1e-3)


# Each is a function of d = (x - p) / unit, and is solved by d = 0.
CENTRED = {
    "terms that cancel": (minimize, lambda d: np.cosh(d).sum() - d.size),
    "a lopsided minimum": (minimize, lambda d: (np.exp(d) - d).sum()),
    "a root": (root, lambda d: np.exp(d) - 1),
    "a fit with a residual": (least_squares, lambda d: np.exp(np.append(d, -d))),
}


@pytest.mark.parametrize("kind", CENTRED)
@pytest.mark.parametrize("centre", [(0, 0, 0), (1e-7, 1e-7, 1e-7), (1e-5, 2e-5, 0), (1, 0, 0)])
@pytest.mark.parametrize("unit", [1, 100])
def test_a_solution_near_zero_without_jac(kind, centre, unit):
    solver, fun = CENTRED[kind]
    x0, p = unit * np.array([1.0, 1.2, 0.7]), unit * np.array(centre, float)
    found = slopes_of(solver, lambda x, p: fun((x - p) / unit), x0, p)
    assert_allclose(found, np.eye(3), atol=1e-3)


@pytest.mark.parametrize("centre", [0, 1e-7, 1e-5])
def test_a_constrained_minimum_near_zero_without_jac(centre):
    total = LinearConstraint(np.ones((1, 3)), 3 * centre, 3 * centre)
    x0, p = [1.0, 1.2, 0.7], np.full(3, centre, float)
    found = slopes_of(minimize, lambda x, p: np.exp(x - p).sum(), x0, p, constraints=total)
    assert_allclose(found, np.eye(3) - 1 / 3, atol=1e-3)


def test_a_row_in_small_units_is_not_drowned():
    def fun(x, p):
        return [x[0] - (p - DATE), 1e-9 * (x[1] - np.tanh((p - DATE) / 60))]

    found = slopes_of(root, fun, [30, np.tanh(0.5)], DATE + 30)
    assert_allclose(found.ravel(), [1, SHAPES["step"][1] / 60], rtol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_many_dates_whose_pattern_is_detected(shape):
    (curve, slope), dates = SHAPES[shape], DATE + 1e3 * np.arange(120)
    found = slopes_of(root, lambda x, p: x - curve((p - dates) / 60), np.zeros(120), dates + 30)
    assert_allclose(found * 60, slope * np.eye(120), atol=1e-4)


@pytest.mark.parametrize(
    ("curve", "p", "slope"),
    [
        (lambda p: np.tanh((p - DATE) / 60), DATE + 3000, 0),
        (lambda p: np.maximum(p - DATE, 0), DATE - 100, 0),
        (lambda p: np.maximum(p - DATE, 0), DATE - 1e5, 0),
        (lambda p: np.exp(-(((p - DATE) / 60) ** 2)), DATE, 0),
        (lambda p: p**3, 0.0, 0),
        (lambda p: np.sin(p) ** 2 + np.cos(p) ** 2, 0.7, 0),
        (lambda p: (1e6 + p) - 1e6 + p / 10, 0.7, 1.1),
        (lambda p: 1e6 + p / 1e3, 0.7, 1e-3),
        (lambda p: float(np.float32(p)), 0.7, 1),
        (lambda p: np.round(p, 6), 0.7123456, 1),
    ],
)
def test_flat_spots_and_rounding_are_not_taken_for_features(curve, p, slope):
    found = slopes_of(root, lambda x, p: x - curve(p), [0.0], p)
    assert_allclose(found, slope, rtol=1e-3, atol=1e-9)


def test_an_infinite_slope_on_an_active_bound_does_no_harm():
    found = slopes_of(mcp, lambda x, p: np.sqrt(x) - p, [0.0, 1.0], np.array([-1.0, 2.0]))
    assert_allclose(found, np.diag([0, 4]), atol=1e-5)


@pytest.mark.parametrize("curve", [np.sign, lambda t: np.tanh(t / 1e-7)])
def test_what_no_step_resolves_is_refused(curve):
    with pytest.raises(ValueError, match=r"by p\[0\] do not settle"):
        slopes_of(root, lambda x, p: x - 1 - curve(p - DATE), [0.0], DATE)


@pytest.mark.parametrize(
    ("term", "trend"), [(lambda p: float(np.exp(np.float32(p))), 1), (lambda p: np.round(p, 5), 0)]
)
def test_a_rounded_term_is_not_dropped(term, trend):
    try:
        found = slopes_of(root, lambda x, p: x - trend * p - term(p), [0.0], 0.7)
    except ValueError as error:
        assert "do not settle" in str(error)
    else:
        assert_allclose(found - trend, (term(0.71) - term(0.69)) / 0.02, rtol=2e-2)
