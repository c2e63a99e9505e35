"""Limits that bite early, masks, SciPy's looser forms, and messages that fit the case."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsebox import (
    LinearConstraint,
    Status,
    least_squares,
    minimize,
    root,
)
from sparsebox.problems.grids import laplacian

ONES = np.ones(300)
DIFFERENCED = {
    "minimize": lambda **k: minimize(lambda x: np.sum(x**4), ONES, **k),
    "constraints": lambda **k: minimize(
        lambda x: np.sum(x**4), ONES, constraints=LinearConstraint(ONES, 1), **k
    ),
    "least_squares": lambda **k: least_squares(lambda x: x.sum() + x**3, ONES, **k),
    "root": lambda **k: root(lambda x: x.sum() + x**3, ONES, **k),
}


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves on a second whenever it is read."""
    monkeypatch.setattr("sparsebox.core.clock.perf_counter", itertools.count().__next__)


@pytest.mark.parametrize("door", DIFFERENCED)
def test_max_nfev_holds_in_the_first_derivative(door):
    result = DIFFERENCED[door](max_nfev=10)
    assert result.status is Status.MAX_EVALUATIONS and result.nfev == 10
    assert_allclose(result.x, 1)


@pytest.mark.parametrize("door", DIFFERENCED)
def test_max_time_holds_in_the_first_derivative(door, ticking):
    result = DIFFERENCED[door](max_time=30)
    assert result.status is Status.MAX_TIME and result.nfev <= 30


def test_max_time_holds_inside_lsmr(ticking):
    a = laplacian(60)
    settings = {"linear_solver": "krylov", "max_time": 100}
    result = least_squares(lambda x: a @ x - 1, np.zeros(3600), lambda x: a, **settings)
    assert result.status is Status.MAX_TIME and result.nit == 0
