"""Calls written for SciPy, and what a user sees."""

import io
import sys

import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import sparsebox


def through_scipy(*arguments, **settings):
    return scipy.optimize.minimize(*arguments, method=sparsebox.scipy_method, **settings)


both_routes = pytest.mark.parametrize("minimize", [sparsebox.minimize, through_scipy])


@both_routes
def test_scipys_tutorial_problem(minimize):
    rows = [
        {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
        {"type": "ineq", "fun": lambda x, c: c - x[0] - 2 * x[1], "args": (6,)},
    ]
    result = minimize(
        lambda x, a: (x[0] - a) ** 2 + (x[1] - 2.5) ** 2,
        (2, 0),
        (1,),
        bounds=((0, None), (0, None)),
        constraints=rows,
    )
    assert_allclose(result.x, [1.4, 1.7], atol=1e-5)


@both_routes
def test_callback_signatures(minimize):
    points, results, states = [], [], []
    minimize(rosen, [0, 0], callback=lambda xk: points.append(xk))
    minimize(
        rosen, [0, 0], callback=lambda intermediate_result: results.append(intermediate_result)
    )
    stopped = minimize(rosen, [0, 0], callback=lambda xk, state: states.append(state) or True)
    assert_allclose(points, [result.x for result in results])
    assert stopped.nit == len(states) == 1


@both_routes
def test_common_options(minimize, capsys):
    assert minimize(rosen, [0, 0], options={"maxiter": 3}).nit == 3
    assert minimize(rosen, [0, 0], jac=rosen_der, options={"maxfun": 5}).nfev == 5
    assert minimize(rosen, [0, 0], tol=1e-3).tol == 1e-3
    result = minimize(
        rosen, np.zeros(9), jac=rosen_der, options={"gtol": 1e-9, "disp": True, "maxcor": 3}
    )
    assert result.success and result.tol == 1e-9 and result.message in capsys.readouterr().out
    with pytest.raises(ValueError, match="Use tol"):
        minimize(rosen, [0, 0], options={"xtol": 1e-9})


def test_method_names():
    with pytest.raises(ValueError, match="'ubopt'"):
        sparsebox.minimize(rosen, [0, 0], method="L-BFGS-B")
    assert (
        through_scipy(rosen, [0, 0], options={"method": "affine-newton"}).method == "affine-newton"
    )


def test_progress_line_is_redrawn_in_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", screen := Terminal())
    sparsebox.minimize(rosen, [0, 0], verbose=1)
    assert screen.getvalue().startswith("\riteration 0") and screen.getvalue().count("\n") == 2


def test_plot():
    result = sparsebox.minimize(rosen, [0, 0])
    line, tol = result.plot(Figure().subplots()).lines
    assert_allclose(line.get_ydata(), result.history["optimality"])
    assert tol.get_ydata()[0] == result.tol
