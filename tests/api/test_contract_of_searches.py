"""The promises of `test_contract.py`, for `trace` and `solutions` on each kind of problem."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparsebox import Status, mcp, minimize, root, solutions, trace

LOW, HIGH = -2.5, 2.5


def cubic(x, p=0.5):
    return x**3 - 3 * x - p


def quartic(x, p=0.5):
    return np.sum(x**4 / 4 - 1.5 * x**2 - p * x)


class Search:
    def __init__(self, search, function):
        self.search, self.function = search, function

    def __repr__(self):
        return f"{self.search.__name__}-{self.function.__name__}"

    def __call__(self, watch=lambda x: None, x0=(-2.0,), **settings):
        def fun(x, *p):
            value = (quartic if self.function is minimize else cubic)(x, *p)
            return value if (spoilt := watch(x)) is None else value * spoilt

        extent = (-3, 3) if self.search is trace else 2
        return self.search(self.function, fun, x0, extent, **{"bounds": [(LOW, HIGH)]} | settings)

    def points(self, found):
        if self.search is trace:
            return list(zip(found.x, found.p, strict=True))
        return [(result.x, 0.5) for result in found]


@pytest.fixture(
    params=[Search(s, f) for s in (trace, solutions) for f in (root, mcp, minimize)], ids=repr
)
def solver(request):
    return request.param


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_each_point_is_a_solution_and_nothing_is_printed(solver, tol, capsys):
    seen = []
    found = pickle.loads(pickle.dumps(solver(lambda x: seen.append(x[0]), tol=tol)))
    assert len(solver.points(found)) >= 2 and LOW <= min(seen) <= max(seen) <= HIGH
    for x, p in solver.points(found):
        assert np.abs(np.clip(cubic(x, p), x - HIGH, x - LOW)) <= 2 * (tol or 1e-5)
    assert capsys.readouterr().out == ""


def test_verbose_prints(solver, capsys):
    solver(verbose=2)
    assert capsys.readouterr().out.count("\n") > 3


@pytest.mark.parametrize("limit", [1, 10, 40, 70])
def test_max_nfev_is_never_passed(solver, limit):
    calls = []
    solver(lambda x: calls.append(1), max_nfev=limit)
    assert len(calls) <= limit


def test_max_time_ends_it(solver):
    assert len(solver.points(solver(max_time=0))) == 0


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, KeyboardInterrupt])
@pytest.mark.parametrize("share", [0.0, 0.5, 0.9])
def test_exceptions_reach_the_user(solver, kind, share):
    calls, error = [], kind()
    solver(lambda x: calls.append(1))
    left = iter(range(int(share * len(calls))))

    def watch(x):
        if next(left, None) is None:
            raise error

    with pytest.raises(kind) as caught:
        solver(watch)
    assert caught.value is error


def test_the_input_is_left_alone_and_the_function_may_spoil_its_own(solver):
    x0 = np.array([-2.0])
    spoilt, plain = solver(lambda x: x.fill(np.nan), x0), solver()
    assert x0 == -2
    assert_array_equal([x for x, _ in solver.points(spoilt)], [x for x, _ in solver.points(plain)])


def test_a_region_of_nan_gives_no_point(solver):
    found = solver(lambda x: np.nan if x[0] > 1 else None)
    assert len(solver.points(found)) > 0 and all(x[0] <= 1 for x, _ in solver.points(found))


def test_equal_input_gives_equal_output_in_threads(solver):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: [x for x, _ in solver.points(solver())], range(2))
    assert_array_equal(first, second)


@pytest.mark.parametrize("bad", [{"tol": -1}, {"method": "?"}, {"bounds": (1, 0)}, {"speed": 1}])
def test_bad_arguments_raise_before_any_call(solver, bad):
    with pytest.raises((ValueError, TypeError)):
        solver(lambda x: 1 / 0, **bad)


def test_the_callback_of_trace_sees_each_point_and_can_stop():
    seen = []

    def callback(point):
        seen.append(point.p)
        if point.events:
            raise StopIteration

    branch = Search(trace, root)(callback=callback, keep=lambda x, p: x[0])
    assert branch.status is Status.STOPPED_BY_CALLBACK and branch.x.shape == branch.p.shape
    assert seen == list(branch.p) and seen[-1] == pytest.approx(2)
    assert Search(trace, root)(maxiter=5).p.size == 5
