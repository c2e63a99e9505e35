"""Which constraints depend on p. Each is the disc |x|^2 <= p, or a fixed one of that size."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsebox import NonlinearConstraint, minimize, sensitivity

P = np.array(2.0)


def disc(x, p):
    return x @ x - p


class Disc:
    def __call__(self, x, p=2.0):
        return disc(x, p)


def hidden(function):
    return lambda *args, **kwargs: function(*args, **kwargs)


def below_zero(fun, **derivatives):
    return NonlinearConstraint(fun, -np.inf, 0, **derivatives)


def slope(constraint, solved_with=None, p=P):
    def cost(x, size):
        return x.sum()

    result = minimize(cost, [0.0, 0.0], args=(p,), constraints=solved_with or constraint)
    return sensitivity(minimize, cost, result, p, constraints=constraint) @ [1.0]


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, p=P: disc(x, p),
        lambda x, size=2: disc(x, size),
        lambda x, same_array=P: disc(x, same_array),
        lambda x, *, p=2.0: disc(x, p),
        lambda x, k=3.0, p=2.0, /: k * disc(x, p),
        lambda x, p=None: disc(x, 2.0 if p is None else p),
        partial(disc, p=2.0),
        Disc(),
    ],
)
def test_an_optional_p(fun):
    assert_allclose(slope(below_zero(fun)), -0.25, rtol=1e-4)


def test_derivatives_and_dicts_with_an_optional_p():
    def fun(x, p=2.0):
        return x @ x / p - 1

    def jac(x, k=2.0, *, p=2.0):
        return k * x / p

    exact = below_zero(fun, jac=jac, hess=lambda x, v, p=2.0: 2 * v[0] / p * np.eye(2))
    rows = {"type": "ineq", "fun": lambda x, p=P: -fun(x, p), "jac": lambda x, p=P: -jac(x, p=p)}
    for constraint in (exact, rows, rows | {"jac": None}):
        assert_allclose(slope(constraint), -0.25, rtol=1e-4)


@pytest.mark.parametrize(
    "constraint",
    [
        below_zero(lambda x, k=3.0: disc(x, k)),
        below_zero(lambda x, power=2: np.sum(x**power) - 2),
        below_zero(lambda x, p=4: np.sum(x**p) - 2),
        below_zero(partial(disc, p=3.0)),
        below_zero(lambda x, *unused, **options: disc(x, 2.0)),
        below_zero(hidden(lambda x: disc(x, 2.0))),
        below_zero(hidden(lambda x, k=3.0: disc(x, k))),
        NonlinearConstraint(np.linalg.norm, -np.inf, 1),
        NonlinearConstraint(np.square, -np.inf, 1),
    ],
)
def test_other_optional_arguments_keep_their_defaults(constraint):
    assert_allclose(slope(constraint), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (below_zero(lambda x, k=2.0: disc(x, k)), "bound to the value of p"),
        (below_zero(partial(lambda p, x: disc(x, p), P)), "bound to the value of p"),
        (below_zero(lambda x, *args: disc(x, args[0] if args else 2.0)), r"through \*args"),
        (below_zero(hidden(lambda x, *, p=2.0: disc(x, p))), r"through \*args"),
        (below_zero(lambda x, p=P, size=P: disc(x, p)), "several arguments"),
        (below_zero(Disc(), jac=lambda x: 2 * x), "jac must take p"),
        (below_zero(lambda x: disc(x, P), jac=lambda x, p=P: 2 * x), "fun must take it too"),
    ],
)
def test_an_open_case_is_refused(constraint, cause):
    with pytest.raises(TypeError, match=cause):
        slope(constraint)


def test_a_default_that_the_solve_did_not_use_is_refused():
    solved_with = below_zero(lambda x: disc(x, 2.0))
    with pytest.raises(ValueError, match="does not solve this problem"):
        slope(below_zero(lambda x, p=3.0: disc(x, p)), solved_with)
