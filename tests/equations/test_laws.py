"""Kinks and sharp laws, on which damped Newton steps creep."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.models.laws import casting, paste_in_a_duct

from sparsebox import Status, root


def renumbered(model):
    order = np.random.default_rng(0).permutation(model.x0.size)
    back = np.argsort(order)
    return (
        lambda x: model.fun(x[back])[order],
        lambda x: sp.csr_array(model.jac(x[back]))[order][:, order],
        model.x0[order],
    )


def with_a_dense_row(model):
    n = model.x0.size
    return (
        lambda x: np.append(model.fun(x[:n]), x[n] - x[:n].mean()),
        lambda x: sp.block_array([[model.jac(x[:n]), None], [np.full((1, n), -1 / n), [[1]]]]),
        np.append(model.x0, 0),
    )


def as_given(model):
    return model.fun, model.jac, model.x0


@pytest.mark.parametrize("form", [as_given, renumbered, with_a_dense_row])
@pytest.mark.parametrize("side", [50, 90])
@pytest.mark.parametrize("build", [casting, paste_in_a_duct])
def test_the_model_is_solved_well_within_the_limit(build, side, form):
    fun, jac, x0 = form(build(side))
    result = root(fun, x0, jac=jac, maxiter=200)
    assert result.success and np.abs(fun(result.x)).max() <= 1e-6


def test_a_kinked_model_without_a_root_ends_with_its_reason():
    model = casting(20)
    # No enthalpy meets the last row.
    result = root(lambda h: np.append(model.fun(h[:-1]), abs(h[-1]) + 1), np.append(model.x0, 1))
    assert result.status in (Status.NOT_A_ROOT, Status.STALLED)
    assert np.abs(model.fun(result.x[:-1])).max() <= 1e-6
