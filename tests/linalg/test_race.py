"""The race: its bound on made-up entrants, and that the way a model is written does not matter."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import forms
from benchmarks.models import structures
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from sparsebox import LinearSolver, Status, mcp, minimize, root, sensitivity
from sparsebox.linalg.costs import SMALL_WORK, Cost
from sparsebox.linalg.direct import symbolic
from sparsebox.linalg.race import Entrant, Heat, Iteration, Race
from sparsebox.problems.grids import laplacian
from sparsebox.sparse.decomposition import maximum_matching
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import Stack, pattern_of
from sparsebox.sparse.scaling import common_units

RTOL = 1e-3


class Steady(Entrant):
    """Needs `steps` steps of one unit each, but hopes for one."""

    def __init__(self, set_up, steps):
        self.set_up, self.steps = set_up * SMALL_WORK, steps

    def cost(self, system):
        return Cost(self.set_up, 0.0, SMALL_WORK)

    def prepare(self, system):
        def solve(b, turn):
            k = 1
            while turn.goes_on(0.999 * RTOL ** (k / self.steps)):
                k += 1
            return b

        self.set_up = 0.0
        return Iteration(SMALL_WORK, solve)


def work_of(race, factoring, matrices):
    before, cost = race.work, Cost(0.0, factoring * SMALL_WORK, 0.0)
    system = SimpleNamespace(guess=Cost(0.0, SMALL_WORK, 0.0), analyse=lambda: cost)
    for _ in range(matrices):
        Heat(race, system, RTOL, lambda: None, lambda name: None).solve(np.ones(1), RTOL)
    return (race.work - before) / SMALL_WORK


sizes = st.integers(2, 11).map(lambda power: 2**power)


@given(st.lists(st.tuples(sizes, sizes), min_size=1, max_size=3), sizes, st.sampled_from([1, 30]))
def test_the_total_is_within_a_small_factor_of_the_best(entrants, factoring, matrices):
    best = min(matrices * factoring, *(set_up + matrices * steps for set_up, steps in entrants))
    race = Race(*(Steady(*entrant) for entrant in entrants))
    assert work_of(race, factoring, matrices) <= 4 * (len(entrants) + 1) * best


def test_a_loser_returns_when_the_matrices_get_easier():
    race = Race(iteration := Steady(10, 10**6))
    assert work_of(race, 1000, 10) < 1.1 * 10 * 1000
    iteration.steps = 10
    assert work_of(race, 1000, 200) < 0.3 * 200 * 1000


def counts(result, field):
    return sum(stage[field] for stage in result.stages)


@pytest.mark.parametrize("form", ["plain", *forms.FORMS])
@pytest.mark.parametrize("name", ["contagion", "ground-state", "plume", "seepage"])
def test_no_form_of_a_costly_model_is_factored(name, form):
    suite = forms.Forms()
    suite.build(20_000, name, form)
    result = suite.model.call()()
    assert result.success and suite.model.accepts(result.x)
    assert counts(result, "factorisations") == 0


def test_the_units_and_signs_of_equations_are_undone():
    cube, rng = structures.cube_laplacian(8), np.random.default_rng(0)
    units = rng.choice([-1, 1], 512) * 10 ** rng.uniform(-3, 3, 512)
    weights = common_units(GrowingPattern().adopt(sp.diags_array(units) @ cube))
    assert weights * units == pytest.approx(1 / 6)
    jumps = sp.diags_array(units) @ cube @ sp.diags_array(units)
    assert common_units(GrowingPattern().adopt(jumps)) is None


def test_stray_zeros_bring_no_new_analysis():
    model = forms.flickering(structures.river_basin(3000), np.random.default_rng(0))
    result = model.call()()
    assert result.success and model.accepts(result.x) and counts(result, "analyses") == 1


def test_a_stray_zero_that_gets_a_value_is_seen():
    store, first = GrowingPattern(), sp.eye_array(3, format="csr")
    known = pattern_of(store.adopt(first))
    for value in (0.0, 5.0):
        later = sp.csr_array(([1.0, value, 1, 1], [0, 2, 1, 2], [0, 2, 3, 4]))
        assert np.array_equal((adopted := store.adopt(later)).toarray(), later.toarray())
        assert (pattern_of(adopted) is known) == (value == 0)


def test_padding_is_not_stacked_but_a_late_diagonal_is():
    stack, store = Stack(), GrowingPattern()
    for corner in (0.0, 3.0):
        dense = np.array([[corner, 1.0], [2.0, 0.0]])
        whole = stack.of([(store.adopt(sp.csr_array(dense)), 1, 0)], (3, 2))
        assert np.array_equal(whole.toarray()[1:], dense) and whole.nnz == np.count_nonzero(dense)


def test_a_hessian_with_a_dense_border_is_not_factored():
    n = 28**3
    cube, mean = structures.cube_laplacian(28), sp.csr_array(np.full((1, n), 1 / n))
    a = sp.block_array([[cube, -mean.T], [-mean, sp.eye_array(1)]], format="csr")
    result = minimize(
        lambda x: x @ (a @ x) / 2 - x.sum(),
        np.zeros(n + 1),
        jac=lambda x: a @ x - 1,
        hess=lambda x: a,
        bounds=(0, 30),
        tol=1e-8,
    )
    x = result.x
    assert result.success and np.abs(np.clip(a @ x - 1, x - 30, x)).max() <= 1e-8
    assert counts(result, "factorisations") == 0


@pytest.mark.parametrize("solve", [root, mcp])
@pytest.mark.parametrize("has_pattern", [False, True])
def test_a_dense_row_does_not_cost_a_difference_for_each_column(solve, has_pattern):
    model = structures.ground_state(17)
    pattern = model.jac(model.x0) if has_pattern else None
    result = solve(model.fun, model.x0, jac_sparsity=pattern, bounds=model.bounds)
    assert result.success and model.accepts(result.x) and result.nfev < model.x0.size / 2


def test_a_border_without_a_solution_is_no_success():
    n = 2500
    a = structures.cube_laplacian(14)[:n, :n]
    result = root(lambda v: np.append(a @ v[:n] - v[n], v[:n] @ v[:n] + 1), np.ones(n + 1))
    assert not result.success


def test_max_time_ends_an_ordering(monkeypatch):
    """The clock jumps past the limit at the ordering's first pause."""
    model, pauses, order = structures.contagion(3000), [], symbolic.ordering.minimum_degree
    monkeypatch.setattr(symbolic, "_SCANS_PER_PAUSE", 1000)
    monkeypatch.setattr(
        symbolic.ordering, "minimum_degree", lambda *a: pauses.append(1) or order(*a)
    )
    monkeypatch.setattr("sparsebox.core.clock.perf_counter", lambda: 100.0 * len(pauses))
    result = model.call()(linear_solver="pardiso", max_time=50)
    assert result.status is Status.MAX_TIME and len(pauses) <= 1


@pytest.mark.parametrize("side", [40, 90])
def test_a_diffusion_runs_forwards_though_a_reaction_outweighs_it(side):
    """A condensate in a trap, from a Gaussian whose chemical potential is far too high."""
    h, n = 16 / side, side**2
    radii = (((np.indices((side, side)) + 0.5) * h - 8) ** 2).sum(axis=0).ravel()
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    energy = sp.csr_array(sp.kronsum(line, line) / (2 * h * h) + sp.diags_array(radii / 2))

    def fun(v):
        psi = v[:n]
        return np.append(energy @ psi + (400 * psi**2 - v[n]) * psi, h * h * psi @ psi - 1)

    def jac(v):
        psi, core = sp.csr_array(v[:n, None]), energy + sp.diags_array(1200 * v[:n] ** 2 - v[n])
        return sp.block_array([[core, -psi], [2 * h * h * psi.T, None]], format="csr")

    start = np.append(np.exp(-radii / 2) / np.pi**0.5, 65.0)
    result = root(fun, start, jac=jac, bounds=(np.append(np.zeros(n), -np.inf), np.inf))
    assert result.success and np.abs(fun(result.x)).max() <= 1e-7
    assert result.stages[-1]["method"] in ("newton", "pseudo-transient")


@pytest.mark.parametrize("hook", [None, "factor"])
def test_a_differenced_dense_row_may_have_any_units_and_the_users_factor(hook):
    model = structures.ground_state(14)
    units = np.append(np.ones(14**3), 1e9)
    own = LinearSolver(factor=lambda matrix: splu(matrix.tocsc()).solve) if hook else "auto"
    given = {"jac_sparsity": model.jac(model.x0), "linear_solver": own, "max_nfev": 1000}
    result = root(lambda x: units * model.fun(x), model.x0, **given)
    assert result.success and model.accepts(result.x)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_sensitivity_is_accurate_whatever_the_units(side):
    cube, exact = structures.cube_laplacian(22), np.random.default_rng(0).normal(size=22**3)
    units = sp.diags_array(np.where(np.arange(22**3) < 5000, 1e3, 1.0))
    a, p = sp.csr_array(units @ cube if side == "rows" else cube @ units), np.ones(1)
    fun, jac = lambda x, p: a @ (x - p[0] * exact), lambda x, p: a
    slopes = sensitivity(root, fun, root(fun, 0 * exact, args=(p,), jac=jac), p, jac=jac)
    assert slopes @ p == pytest.approx(exact, abs=1e-2)
    assert slopes.T @ exact == pytest.approx(exact @ exact, rel=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 30), st.sampled_from([0.05, 0.2]))
def test_the_matching_is_maximum(seed, m, n, density):
    links = sp.csr_array(np.random.default_rng(seed).random((m, n)) < density)
    column_of, row_of = maximum_matching(links)
    (rows,) = np.nonzero(column_of >= 0)
    assert rows.size == np.count_nonzero(row_of >= 0) == structural_rank(links)
    assert links.toarray()[rows, column_of[rows]].all() and (row_of[column_of[rows]] == rows).all()


def test_equations_out_of_order():
    a = laplacian(120)[np.random.default_rng(1).permutation(120**2)]
    result = root(lambda x: a @ x - 1, np.zeros(120**2), jac=lambda x: a)
    assert result.success and np.abs(a @ result.x - 1).max() <= 1e-8
