"""`least_squares` with a robust loss."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from sparsebox import least_squares

T = np.linspace(0, 4, 80)
START, BOX = [2.0, 1.0, 0.2], ([0, 0, 0], [10, 5, 0.4])


def geman_mcclure(z):
    return np.array([z / (1 + z), 1 / (1 + z) ** 2, -2 / (1 + z) ** 3])


def decay_with_outliers(seed):
    rng = np.random.default_rng(seed)
    data = 3 * np.exp(-0.8 * T) + 0.5 + 0.05 * rng.standard_normal(T.size)
    data[rng.choice(T.size, 8, replace=False)] += 5 * rng.standard_normal(8)
    return lambda p: p[0] * np.exp(-p[1] * T) + p[2] - data


def slopes(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), BOX])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", geman_mcclure])
def test_agrees_with_scipy(loss, bounds, seed):
    misfit, common = decay_with_outliers(seed), {"loss": loss, "f_scale": 0.3, "bounds": bounds}
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    theirs = scipy.optimize.least_squares(misfit, START, slopes, **common, **tight)
    ours = least_squares(misfit, START, slopes, **common)
    assert ours.success and ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert_array_equal(ours.fun, misfit(ours.x))
    assert_allclose(ours.grad, theirs.grad, atol=1e-3)
    assert_allclose(ours.jac.T @ ours.jac, theirs.jac.T @ theirs.jac, rtol=1e-3)
    assert_array_equal(ours.active_mask, theirs.active_mask)


@pytest.mark.parametrize("form", [None, sp.csr_array, aslinearoperator])
def test_every_form_of_jacobian_gives_the_same_fit(form):
    misfit, seen = decay_with_outliers(0), []
    dense = least_squares(misfit, START, slopes, loss="huber", f_scale=0.1)
    jac = None if form is None else lambda p: form(slopes(p))
    result = least_squares(misfit, START, jac, loss="huber", f_scale=0.1, callback=seen.append)
    assert result.success
    assert_allclose(result.x, dense.x, atol=1e-4)
    assert_array_equal(seen[0].fun, misfit(seen[0].x))
    assert (pickle.loads(pickle.dumps(result)).jac is None) == (form is aslinearoperator)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"loss": "l1"}, "loss"),
        ({"f_scale": 0}, "f_scale"),
        ({"loss": lambda z: z}, "shape"),
        ({"loss": lambda z: 1 + geman_mcclure(z)}, "zero at zero"),
        ({"loss": lambda z: -geman_mcclure(z)}, "negative"),
    ],
)
def test_a_bad_loss_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        least_squares(decay_with_outliers(0), START, **arguments)
