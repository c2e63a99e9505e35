"""PETSc's vectors, matrices and KSP, seen through the arrays of this rank's rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from sparsebox.core.types import Mask, Vector

_ITERATIONS_PER_SETUP = 4  # Building an algebraic multigrid costs about so many iterations.


class Ranks:
    """Reductions over the ranks that share the layout of a vector."""

    def __init__(self, like: Any) -> None:
        self._like, self.size = like, like.getSize()
        self._argument, self._image = like.duplicate(), like.duplicate()
        self._one_each = PETSc.Vec().createMPI((1, PETSc.DECIDE), comm=like.comm)

    def vector(self, values: Vector | Mask) -> Any:
        vector = self._like.duplicate()
        vector.setArray(values)
        return vector

    def sum(self, values: Any) -> float:
        self._one_each.setArray(np.sum(values, dtype=float))
        return self._one_each.sum()

    def norm(self, values: Vector) -> float:
        return self.sum(values * values) ** 0.5

    def apply(self, product: Callable[[Any, Any], None], values: Vector) -> Vector:
        self._argument.setArray(values)
        product(self._argument, self._image)
        return self._image.array_r.copy()

    def together(self, call: Callable[..., None], *arguments: Any) -> None:
        """Call the user's code, and raise on every rank if it raises on one."""
        try:
            call(*arguments)
        except BaseException:
            self.sum(1)
            raise
        if self.sum(0):
            raise RuntimeError("A callback raised an exception on another rank.")


class HeldSystem:
    """Solves (J + diag(shift)) p = right in the free rows, with p given in the held ones.

    A held row and column keep only their diagonal. So the size, the pattern and the blocks stay,
    and with them the near-null space that multigrid needs.
    """

    def __init__(self, ranks: Ranks, ksp: Any, jacobian: Any, matrix: Any) -> None:
        """`matrix` is the assembled one for the preconditioner, which may be `jacobian` itself."""
        self.ranks, self.ksp, self.jacobian, self.matrix = ranks, ksp, jacobian, matrix
        self.solves = self.setups = self.iterations = 0
        self._work: Any = None
        self._since_setup = 0

    def times(self, values: Vector) -> Vector:
        return self.ranks.apply(self.jacobian.mult, values)

    def sizes(self) -> Vector:
        """The magnitudes of the diagonal, with their mean in the place of a zero."""
        sizes = np.abs(self.matrix.getDiagonal().array_r)
        return np.where(sizes > 0, sizes, self.ranks.sum(sizes) / self.ranks.size or 1.0)

    def solve(
        self, right: Vector, held: Mask, given: Vector, shift: Any, rtol: float, is_near: bool
    ) -> Vector | None:
        """Return p, or None if the KSP fails. If `is_near`, the last preconditioner may serve."""
        ksp, ranks = self.ksp, self.ranks
        given = np.where(held, given, 0.0)
        self._set_operators(held, shift)
        PETSc.garbage_cleanup(ksp.comm)  # On several ranks, petsc4py frees nothing until asked.
        b = ranks.vector(np.where(held, 0.0, right - self.times(given)))
        p, tolerances = ranks.vector(0 * right), ksp.getTolerances()
        reuses = is_near and 0 < self._since_setup < _ITERATIONS_PER_SETUP
        reuses &= ksp.getType() != "preonly"
        ksp.getPC().setReusePreconditioner(reuses)
        ksp.setTolerances(rtol=max(rtol, tolerances[0]))
        try:
            ksp.solve(b, p)
        finally:
            ksp.setTolerances(*tolerances)
            ksp.getPC().setReusePreconditioner(False)
        if not reuses:
            self.setups += 1
            self._since_setup = 0
        self.solves += 1
        self.iterations += ksp.its
        self._since_setup += ksp.its
        if ksp.reason < 0 or not np.isfinite(p.norm()):
            self._since_setup = 0
            return None
        return np.where(held, given, p.array_r)

    def _set_operators(self, held: Mask, shift: Any) -> None:
        matrix, free = self.matrix, self.ranks.vector(~held)
        added = self.ranks.vector(np.where(held, self.sizes(), shift))
        if self._work is None or _entries(self._work) != _entries(matrix):
            self._work = matrix.duplicate(copy=True)
            self._work.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._work.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            self._work.setNearNullSpace(matrix.getNearNullSpace())
            self._since_setup = 0
        else:
            matrix.copy(self._work, PETSc.Mat.Structure.SAME)
        self._work.diagonalScale(free, free)
        self._work.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
        operator = self._work
        if self.jacobian != matrix:
            product = _HeldProduct(self.jacobian, free, added)
            operator = PETSc.Mat().createPython(matrix.getSizes(), product, matrix.comm)
        self.ksp.setOperators(operator, self._work)


class _HeldProduct:
    """The same system, for a Jacobian that may have no entries."""

    def __init__(self, jacobian: Any, free: Any, added: Any) -> None:
        self._jacobian, self._free, self._added = jacobian, free, added
        self._masked = free.duplicate()

    def mult(self, matrix: Any, v: Any, out: Any) -> None:
        self._masked.pointwiseMult(self._free, v)
        self._jacobian.mult(self._masked, out)
        out.setArray(self._free.array_r * out.array_r + self._added.array_r * v.array_r)


def _entries(matrix: Any) -> float:
    return matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
