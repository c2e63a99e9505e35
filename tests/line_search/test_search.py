"""The quasi-Wolfe search and UBOPT, against their definitions."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparsebox import minimize
from sparsebox.bounded import framework
from sparsebox.bounded.projected_gradient import SteepestDescent
from sparsebox.bounded.ubopt import ReducedHessian
from sparsebox.line_search.quasi_wolfe import quasi_wolfe
from sparsebox_kernels.sparse import triangles

seeds = st.integers(0, 10**6)


def wavy(seed, n):
    """A smooth non-convex function with bounded level sets."""
    rng = np.random.default_rng(seed)
    half, b = rng.normal(size=(n, n)) * 10 ** rng.uniform(-1, 1, n), 5 * rng.normal(size=n)
    a = half.T @ half

    def both(x):
        value = x @ (0.5 * a @ x - b) + np.sum(np.cos(3 * x) + x**4)
        return value, a @ x - b - 3 * np.sin(3 * x) + 4 * x**3

    return both, rng


def watch_steps(patch):
    steps = []

    def watched(path, step, longest):
        trial = quasi_wolfe(path, step, longest)
        steps.append((path.origin.point.x.copy(), path._p.copy(), trial.step, trial.point.x.copy()))
        return trial

    patch.setattr(framework, "quasi_wolfe", watched)
    return steps


@pytest.mark.parametrize("method", ["ubopt", "projected-gradient"])
@given(seed=seeds, n=st.integers(1, 40))
def test_every_accepted_step_is_quasi_wolfe(method, seed, n):
    both, rng = wavy(seed, n)
    lb, ub = -rng.random(n), rng.random(n)
    with pytest.MonkeyPatch.context() as patch:
        steps = watch_steps(patch)
        minimize(
            both,
            rng.uniform(lb, ub),
            jac=True,
            bounds=np.c_[lb, ub],
            method=method,
            tol=1e-4,
            maxiter=30,
        )
    assert steps
    for x, p, step, reached in steps:
        assert_allclose(reached, np.clip(x + step * p, lb, ub), atol=1e-14)
        with np.errstate(all="ignore"):
            kinks = np.where(p == 0, np.inf, (np.where(p > 0, ub, lb) - x) / p)
        (f0, g0), (f, g) = both(x), both(reached)
        slope = g0 @ (p * (kinks > 0))
        left, right = g @ (p * (kinks >= step)), g @ (p * (kinks > step))
        assert f <= f0 + 1e-4 * step * slope + 1e-12 * abs(f0)
        assert min(abs(left), abs(right)) <= -0.9 * slope or left <= 0 <= right


def test_a_minimum_at_a_kink_is_hit_exactly(monkeypatch):
    steps = watch_steps(monkeypatch)
    monkeypatch.setattr(SteepestDescent, "at", lambda self, point: (np.ones(2), 1.0))
    slopes = np.array([-3.0, 1.5])
    minimize(
        lambda x: (slopes @ x, slopes),
        [0, 0],
        jac=True,
        bounds=[(0, 0.3), (-9, 9)],
        method="projected-gradient",
        maxiter=1,
    )
    assert steps[0][2] == 0.3 and steps[0][3][0] == 0.3


@given(seed=seeds, n=st.integers(2, 12))
def test_ubopt_with_full_memory_is_bfgs(seed, n):
    both, rng = wavy(seed, n)
    options = {"memory": n, "reinitialise": False}
    with pytest.MonkeyPatch.context() as patch:
        steps = watch_steps(patch)
        minimize(
            both,
            rng.normal(size=n),
            jac=True,
            method="ubopt",
            options=options,
            tol=1e-3,
            maxiter=20,
        )
    hessian = np.abs(both(steps[0][0])[1]).max() * np.eye(n)
    for x, p, _, reached in steps:
        g = both(x)[1]
        assert_allclose(p, -np.linalg.solve(hessian, g), atol=1e-5 * np.abs(p).max())
        s, y = reached - x, both(reached)[1] - g
        image = hessian @ s
        hessian += np.outer(y, y) / (y @ s) - np.outer(image, image) / (s @ image)


@pytest.mark.parametrize("search", ["quasi-wolfe", "quasi-armijo"])
def test_progress_goes_on_below_rounding_in_f(search):
    weights = np.linspace(1, 50, 30)
    result = minimize(
        lambda x: 1e12 + weights @ (x - 1) ** 2,
        np.zeros(30),
        jac=lambda x: 2 * weights * (x - 1),
        method="ubopt",
        options={"search": search},
        tol=1e-10,
    )
    assert result.success and np.abs(2 * weights * (result.x - 1)).max() <= 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_ubopt_keeps_the_gradient_in_a_full_basis(seed, monkeypatch):
    """3.4.2: d minimises the model on a subspace that holds the free gradient."""
    rng, n, seen = np.random.default_rng(seed), 40, Counter()
    weights, centre = rng.choice([1.0, 30, 900], n) * rng.uniform(1, 1.02, n), rng.normal(size=n)

    def counted(name, original):
        return lambda *arguments: seen.update([name]) or original(*arguments)

    def checked(method, point, original=ReducedHessian.at):
        d, factor = original(method, point)
        size, g = method._size, point.gradient * ~point.working
        z = np.linalg.solve(method._t[:size, :size].T, method._vectors[method._slots[:size]]).T
        r = method._r[:size, :size]
        assert_allclose(z.T @ z, np.eye(size), atol=1e-5)
        assert_allclose(z @ (z.T @ g), g, atol=1e-5 * np.abs(g).max())
        assert_allclose(d, -z @ np.linalg.solve(r.T @ r, z.T @ g), atol=1e-4 * np.abs(d).max())
        return d, factor

    monkeypatch.setattr(triangles, "drop_first", counted("drops", triangles.drop_first))
    monkeypatch.setattr(ReducedHessian, "_restrict", counted("joins", ReducedHessian._restrict))
    monkeypatch.setattr(ReducedHessian, "at", checked)
    result = minimize(
        lambda x: (0.5 * weights @ (x - centre) ** 2, weights * (x - centre)),
        np.zeros(n),
        jac=True,
        bounds=(-1, 1),
        method="ubopt",
        options={"memory": 3},
        tol=1e-6,
    )
    assert result.success and seen["drops"] > 5 and seen["joins"] > 1
