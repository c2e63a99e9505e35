"""The SNES of type python: PETSc's tolerances, monitors and reasons around the method's steps."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from sparsebox.adapters.snes.algebra import HeldSystem, Ranks
from sparsebox.adapters.snes.steps import Point, Steps
from sparsebox.core.constants import ROUNDING
from sparsebox.core.types import Vector

_Reason = PETSc.SNES.ConvergedReason
_NOT_FINITE = -4  # PETSc's name for this reason varies by release.
_WARM_STEPS = 6  # A later solve is likely to start near its answer, so it tries plain steps first.


def use(snes: Any, bounds: tuple[Any, Any] | None = None) -> None:
    """Make `snes` solve its variational inequality by sparsebox's method.

    The problem is that of `mcp`, with the function, the Jacobian, the bounds and the KSP of `snes`.
    Call this after `snes.setFromOptions()`, if that names a type. The stopping test is the SNES's
    own, on the 2-norm of F without the entries that push a variable against its bound. The steps
    are those of Hintermueller, Ito and Kunisch (2003), after a start by a penalty or coarser grids.

    Parameters
    ----------
    snes : petsc4py.PETSc.SNES
        Its type becomes "python". Its matrix for the preconditioner must be assembled.
    bounds : pair of Vec, optional
        As for `snes.setVariableBounds`.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> import sparsebox.petsc
    >>> x, snes = PETSc.Vec().createSeq(1), PETSc.SNES().create(PETSc.COMM_SELF)
    >>> snes.setFunction(lambda snes, x, f: f.setArray(x.array_r - 3), x.duplicate())
    >>> snes.setJacobian(lambda *_: None, PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0])))
    >>> sparsebox.petsc.use(snes, bounds=(x - 1, x + 2))
    >>> snes.solve(None, x)
    >>> x.array
    array([2.])
    """
    snes.setType("python")
    snes.setPythonContext(Complementarity())
    if bounds is not None:
        snes.setVariableBounds(*bounds)


class Complementarity:
    """The context for ``-snes_type python -snes_python_type sparsebox.petsc.Complementarity``."""

    def __init__(self) -> None:
        self._has_solved, self._counts = False, (0, 0, 0)

    def view(self, snes: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            text = "  linear solves: {}, with {} set-ups and {} iterations, on the finest grid\n"
            viewer.printfASCII(text.format(*self._counts))

    def solve(self, snes: Any, b: Any, solution: Any) -> None:
        solve = _Solve(snes, solution)
        with np.errstate(all="ignore"):
            solve.run(_WARM_STEPS if self._has_solved else 0)
        self._has_solved = snes.reason > 0
        self._counts = solve.system.solves, solve.system.setups, solve.system.iterations


class _Solve:
    def __init__(self, snes: Any, solution: Any) -> None:
        self._snes, self._solution, self._ranks = snes, solution, Ranks(solution)
        self._lb, self._ub = _bounds(snes, solution, self._ranks)
        self._operators = jacobian, matrix = snes.getJacobian()[:2]
        if not matrix or matrix.getType() in ("mffd", "shell", "python", "nest"):
            raise ValueError("sparsebox needs one assembled matrix, at least to precondition with.")
        self.system = HeldSystem(self._ranks, snes.getKSP(), jacobian, matrix)
        self._x, self._f = solution.duplicate(), solution.duplicate()

    def run(self, plain_steps: int) -> None:
        x = np.clip(self._solution.array_r, self._lb, self._ub)
        steps = Steps(self.system, self._function, self._linearise, (self._lb, self._ub))
        point = Point(x, self._function(x))
        if self._has_ended(0, point):
            return
        iterates = steps.iterates(point, self._snes.getDM(), plain_steps)
        for count, point in enumerate(iterates, 1):
            if self._has_ended(count, point):
                return
        self._snes.reason = self._failure(_Reason.DIVERGED_LINE_SEARCH)
        self._publish(point)

    def _failure(self, reason: int) -> int:
        return _Reason.DIVERGED_LINEAR_SOLVE if self.system.ksp.reason < 0 else reason

    def _function(self, x: Vector) -> Vector:
        self._x.setArray(x)
        self._ranks.together(self._snes.computeFunction, self._x, self._f)
        return self._f.array_r.copy()

    def _publish(self, point: Point) -> None:
        """Monitors read these vectors, and a Jacobian by differences is taken about them."""
        self._solution.setArray(point.x)
        self._snes.getFunction()[0].setArray(point.f)

    def _linearise(self, point: Point) -> None:
        if self._ranks.sum(point.x != self._x.array_r):  # Callbacks may count on F's last point.
            self._function(point.x)
        self._publish(point)
        self._ranks.together(self._snes.computeJacobian, self._x, *self._operators)

    def _negligible(self) -> float:
        """A residual at which `stol` may count. It rests on the start, since x may run off."""
        terms = self._ranks.norm(self.system.sizes() * self._first_x)
        return max(self._snes.stol * self._first_error, ROUNDING * terms)

    def _has_ended(self, count: int, point: Point) -> bool:
        """Publish the point, whose F has just been evaluated, and apply the SNES's test to it."""
        snes, ranks, x = self._snes, self._ranks, point.x
        error, step = ranks.norm(point.unbalanced(self._lb, self._ub)), np.inf
        if not count:
            self._first_error, self._first_x = error, x
        elif error <= self._negligible():  # A short step alone proves nothing.
            step = ranks.norm(x - self._solution.array_r)
        self._publish(point)
        snes.its, snes.norm = count, error
        snes.logConvergenceHistory(error)
        if np.isfinite(error):
            ranks.together(snes.converged, count, ranks.norm(x), step, error)
        else:
            snes.reason = _NOT_FINITE
        if not snes.reason and count >= snes.max_it:
            snes.reason = self._failure(_Reason.DIVERGED_MAX_IT)
        ranks.together(snes.monitor, count, error)
        return bool(snes.reason)


def _bounds(snes: Any, solution: Any, ranks: Ranks) -> tuple[Vector, Vector]:
    try:
        given = snes.getVariableBounds()
    except PETSc.Error:
        given = None, None
    sides = []
    for vector, far in zip(given, (-np.inf, np.inf), strict=True):
        side = vector.array_r if vector else np.full(solution.getLocalSize(), far)
        sides.append(np.where(np.abs(side) >= PETSc.INFINITY, np.copysign(np.inf, side), side))
    if crossed := ranks.sum(~(sides[0] <= sides[1])):
        raise ValueError(f"The bounds of {crossed:.0f} variables are crossed, or NaN.")
    return sides[0], sides[1]
