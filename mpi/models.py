"""Problems on PETSc's grids. Each rank builds only its own rows."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc


class Membrane:
    """MCPLIB's obstacle problem, with its boundary nodes, and a reaction term if `heat` is set."""

    def __init__(self, side, heat=0.0, has_dm=False):
        ranks = PETSc.COMM_WORLD.size
        self.dm = PETSc.DMDA().create((side, side), proc_sizes=(1, ranks), stencil_width=1)
        self.x, self.has_dm = self.dm.createGlobalVec(), has_dm
        rows = np.arange(*self.x.getOwnershipRange())
        s, t = np.array(np.divmod(rows, side)) / (side - 1)
        inside = (s > 0) & (s < 1) & (t > 0) & (t < 1)
        blocks = [(np.full(rows.size, 4.0), np.arange(rows.size), rows)]
        for offset in (-side, -1, 1, side):
            i, j = np.divmod(rows + offset, side)
            kept = np.flatnonzero(inside & (np.minimum(i, j) > 0) & (np.maximum(i, j) < side - 1))
            blocks.append((np.full(kept.size, -1.0), kept, rows[kept] + offset))
        values, *where = map(np.concatenate, zip(*blocks, strict=True))
        self.stiffness = matrix_of(sp.csr_array((values, where), (rows.size, side**2)), self.x)
        wave, self.area, self.heat = (
            np.sin(9.2 * s) * np.sin(9.3 * t),
            inside / (side - 1) ** 2,
            heat,
        )
        self.lb, self.ub = np.where(inside, wave**3, -np.inf), wave**2 + 0.2
        self.x.setArray(np.maximum(self.lb, 0))

    def function(self, snes, x, f):
        self.stiffness.mult(x, f)
        f.array -= self.area * (1 - self.heat * np.sinh(4 * x.array_r) if self.heat else 1)

    def jacobian(self, snes, x, operator, matrix):
        self.stiffness.copy(matrix, PETSc.Mat.Structure.SAME)
        if self.heat:
            slopes = like(x, 4 * self.heat * self.area * np.cosh(4 * x.array_r))
            matrix.setDiagonal(slopes, PETSc.InsertMode.ADD_VALUES)
        if operator != matrix:
            operator.assemble()


class Signorini:
    """An elastic cube of trilinear elements, whose top is pressed down over a rigid bump."""

    has_dm = False

    def __init__(self, side):
        self.x = PETSc.Vec().createMPI(3 * side**3, 3)
        first, last = self.x.getOwnershipRange()
        h, ends = 1 / (side - 1), np.r_[0.5, np.ones(side - 2), 0.5]

        def band(below, middle, above):
            return sp.diags_array([below, middle, above], offsets=(-1, 0, 1), shape=(side, side))

        mass, bend = band(h / 6, 2 * h / 3 * ends, h / 6), band(-1 / h, 2 / h * ends, -1 / h)
        skew = band(0.5, np.r_[-0.5, np.zeros(side - 2), 0.5], -0.5)

        def products(i, j):
            """The integrals of the basis functions' derivative i times their derivative j."""
            a, b, c = ([[mass, skew.T], [skew, bend]][k == i][k == j] for k in range(3))
            return sp.kron(sp.kron(a, b), c, "csr")[first // 3 : last // 3]

        units, laplacian = np.eye(3), sum(products(k, k) for k in range(3))
        rows = sp.kron(laplacian, units) + sum(
            sp.kron(1.5 * products(i, j) + products(j, i), np.outer(units[i], units[j]))
            for i in range(3)
            for j in range(3)
        )
        self.stiffness = matrix_of(sp.csr_array(rows), self.x)
        places = np.transpose(np.unravel_index(np.arange(first // 3, last // 3), (side,) * 3)) * h
        self.stiffness.setNearNullSpace(PETSc.NullSpace().createRigidBody(like(self.x, places)))
        lb, ub = np.full(places.shape, -np.inf), np.full(places.shape, np.inf)
        top, bottom = places[:, 0] > 1 - h / 2, places[:, 0] == 0
        lb[top] = ub[top] = [-0.05, 0, 0]
        lb[bottom, 0] = -((places[bottom, 1:] - 0.5) ** 2).sum(axis=1) / 2
        self.lb, self.ub = lb.ravel(), ub.ravel()

    def function(self, snes, x, f):
        self.stiffness.mult(x, f)

    def jacobian(self, snes, x, operator, matrix):
        self.stiffness.copy(matrix, PETSc.Mat.Structure.SAME)
        matrix.setNearNullSpace(self.stiffness.getNearNullSpace())


def like(vector, values):
    (other := vector.duplicate()).setArray(np.ravel(values))
    return other


def matrix_of(rows, x):
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((x.getSizes(),) * 2, x.getBlockSize(), csr=parts)


def snes_of(model, preconditioner="hypre"):
    """A user's set-up for SNESVI."""
    snes = PETSc.SNES().create()
    if model.has_dm:
        snes.setDM(model.dm)
    snes.setFunction(model.function, model.x.duplicate())
    snes.setJacobian(model.jacobian, model.stiffness.duplicate(copy=True))
    snes.setType("vinewtonrsls")
    sides = (np.clip(side, PETSc.NINFINITY, PETSc.INFINITY) for side in (model.lb, model.ub))
    snes.setVariableBounds(*(like(model.x, side) for side in sides))
    snes.setTolerances(atol=1e-10, rtol=0, stol=0, max_it=1000)
    snes.ksp.setType("cg")
    snes.ksp.pc.setType(preconditioner)
    return snes
