"""The SNES, on any number of ranks. Only these tests gather whole vectors, to compare with mcp."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from models import Membrane, Signorini, like, matrix_of, snes_of
from mpi4py import MPI
from numpy.testing import assert_allclose
from petsc4py import PETSc

import sparsebox
import sparsebox.petsc

WORLD, Reason = MPI.COMM_WORLD, PETSc.SNES.ConvergedReason
IS_LAST = WORLD.rank == WORLD.size - 1


def whole(values):
    return np.concatenate(WORLD.allgather(np.array(values)))


def solved(model, preconditioner="hypre", prepare=lambda snes: None):
    sparsebox.petsc.use(snes := snes_of(model, preconditioner))
    prepare(snes)
    snes.solve(None, model.x)
    return snes


def by_mcp(model):
    rows = sp.csr_array(model.stiffness.getValuesCSR()[::-1], model.stiffness.getSizes()[0])
    k = sp.vstack(WORLD.allgather(rows), "csr")
    area, heat = whole(getattr(model, "area", np.zeros(model.lb.size))), getattr(model, "heat", 0)
    result = sparsebox.mcp(
        lambda x: k @ x - area * (1 - heat * np.sinh(4 * x)),
        np.zeros(area.size),
        jac=lambda x: k + sp.diags_array(4 * heat * area * np.cosh(4 * x)),
        bounds=sparsebox.Bounds(whole(model.lb), whole(model.ub)),
        tol=1e-12,
    )
    assert result.success
    return result.x


def separable(f, slope, start, lb, ub):
    """The first rank owns every row."""
    x = PETSc.Vec().createMPI((0 if WORLD.rank else 3, 3))
    x.set(start)
    unit, ones = matrix_of(sp.eye_array(3, format="csr")[: x.local_size], x), np.ones(x.local_size)

    def function(snes, at, out):
        out.setArray(f(at.array_r))

    def jacobian(snes, at, operator, matrix):
        matrix.setDiagonal(like(at, slope(at.array_r)))

    parts = {"function": function, "jacobian": jacobian, "stiffness": unit, "has_dm": False}
    return SimpleNamespace(x=x, lb=lb * ones, ub=ub * ones, **parts)


@pytest.mark.parametrize(
    ("build", "preconditioner"),
    [
        (lambda: Membrane(65), "hypre"),
        (lambda: Membrane(65, has_dm=True), "hypre"),
        (lambda: Membrane(66, has_dm=True), "gamg"),
        (lambda: Membrane(65, heat=50.0), "hypre"),
        (lambda: Signorini(9), "gamg"),
    ],
    ids=["obstacle", "grids", "no coarser grid", "nonlinear", "signorini"],
)
def test_the_answer_is_that_of_mcp(build, preconditioner):
    snes = solved(model := build(), preconditioner)
    PETSc.Sys.Print(f"{snes.its} steps on {WORLD.size} ranks")
    assert snes.reason == Reason.CONVERGED_FNORM_ABS and snes.its <= 12
    assert_allclose(whole(model.x.array_r), by_mcp(model), atol=1e-7)


def test_the_blocks_and_rigid_modes_reach_the_preconditioner():
    snes = solved(Signorini(5), "gamg")
    matrix = snes.ksp.getOperators()[1]
    assert matrix.getNearNullSpace()
    assert matrix.getBlockSize() == 3 and len(matrix.getNearNullSpace().getVecs()) == 6


def test_options_choose_the_type_and_monitors_see_each_step():
    snes, options, norms = snes_of(model := Membrane(33)), PETSc.Options("chosen_"), []
    options["snes_type"], options["snes_python_type"] = "python", "sparsebox.petsc.Complementarity"
    options["snes_mf_operator"] = None
    snes.setOptionsPrefix("chosen_")
    snes.setFromOptions()
    snes.setMonitor(lambda snes, count, norm: norms.append(norm))
    snes.solve(None, model.x)
    assert snes.getType() == "python" and len(norms) == snes.its + 1 and norms[-1] <= 1e-10
    assert_allclose(whole(model.x.array_r), by_mcp(model), atol=1e-7)


def test_a_second_solve_makes_no_new_start():
    snes = solved(model := Membrane(65))
    model.area *= 1.01
    snes.solve(None, model.x)
    assert snes.reason > 0 and snes.its <= 4
    assert_allclose(whole(model.x.array_r), by_mcp(model), atol=1e-7)


@pytest.mark.parametrize(
    ("f", "slope", "start", "answer"),
    [
        (np.arctan, lambda x: 1 / (1 + x * x), 20.0, 0.0),
        (lambda x: np.exp(x) - 10, np.exp, -5.0, np.log(10)),
    ],
)
def test_steps_that_overshoot_are_safeguarded_on_ranks_with_no_rows(f, slope, start, answer):
    model = separable(f, slope, start, -100, 600)
    assert solved(model, "jacobi").reason > 0
    assert_allclose(whole(model.x.array_r), answer, atol=1e-8)


def test_a_problem_with_no_solution_does_not_converge():
    model = separable(lambda x: -1 - x * x, lambda x: -2 * x, 1.0, 0, np.inf)
    assert solved(model, "jacobi", lambda snes: snes.setTolerances(stol=0.1, max_it=50)).reason < 0


def test_the_limit_on_steps_and_crossed_bounds():
    snes = solved(Membrane(65), prepare=lambda snes: snes.setTolerances(max_it=1))
    assert (snes.reason, snes.its) == (Reason.DIVERGED_MAX_IT, 1)
    with pytest.raises((ValueError, PETSc.Error)) as raised:
        solved(separable(np.sin, np.cos, 0.0, 1, 0), "jacobi")
    assert "crossed" in f"{raised.value} {raised.value.__cause__}"


@pytest.mark.parametrize("name", ["function", "jacobian"])
def test_an_exception_on_one_rank_ends_the_solve_on_all(name):
    usual, calls = getattr(model := Membrane(17), name), []

    def faulty(*arguments):
        calls.append(usual(*arguments))
        if IS_LAST and len(calls) == 2:
            raise ZeroDivisionError

    setattr(model, name, faulty)
    with pytest.raises(PETSc.Error) as raised:
        solved(model)
    cause = raised.value
    while cause.__cause__:
        cause = cause.__cause__
    assert isinstance(cause, ZeroDivisionError if IS_LAST else RuntimeError)
    assert WORLD.allgather(len(calls)) == [2] * WORLD.size


@pytest.mark.parametrize("good_calls", [0, 2])
def test_a_nan_on_one_rank_is_a_failure_on_all(good_calls):
    usual, calls = (model := Membrane(17)).function, []

    def faulty(snes, x, f):
        calls.append(usual(snes, x, f))
        f.array[0] += np.nan if IS_LAST and len(calls) > good_calls else 0

    model.function = faulty
    reasons = WORLD.allgather(solved(model).reason)
    assert len(set(reasons)) == 1 and reasons[0] < 0


def chain(n, ends, load, floor):
    """A string over a flat floor. With `ends` of 1 nothing holds it, and with 2 it is pinned."""
    x, diagonal = PETSc.Vec().createMPI(n), np.r_[ends, np.full(n - 2, 2.0), ends]
    k = sp.diags_array([-1.0, diagonal, -1.0], offsets=(-1, 0, 1), shape=(n, n), format="csr")
    k, ones = matrix_of(k[slice(*x.getOwnershipRange())], x), np.ones(x.local_size)

    def function(snes, at, out):
        k.mult(at, out)
        out.shift(-load / (n + 1) ** 2)

    parts = {"function": function, "jacobian": lambda *_: None, "stiffness": k, "has_dm": False}
    return SimpleNamespace(x=x, lb=floor * ones, ub=np.inf * ones, **parts)


def test_a_long_string_needs_few_steps():
    snes = solved(
        model := chain(20_000, 2, -10, -0.1), prepare=lambda s: s.setTolerances(atol=1e-13)
    )
    assert snes.reason > 0 and snes.its <= 15
    share = np.mean(whole(model.x.array_r) == -0.1)
    assert share == pytest.approx(1 - 2 * 0.02**0.5, abs=1e-3)


def test_a_body_that_floats_away_does_not_converge():
    def limit(snes):
        snes.setTolerances(stol=1e-8, max_it=20)
        # The matrix is singular, and 10,000 vain iterations take long if ranks share a core.
        if WORLD.size > 2:
            snes.ksp.setTolerances(max_it=10)

    assert solved(chain(200, 1, 10, 0.0), prepare=limit).reason < 0
