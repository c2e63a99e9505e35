"""Hand the linear solves to PETSc. Usage: with_petsc.py [side]

PETSc reads its own options too, as in PETSC_OPTIONS="-pc_type hypre".
"""

import sys

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import sparsebox


def petsc(matrix):
    """Called with each matrix. sparsebox checks the answers, and improves them if need be."""
    indptr, indices = (a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices))
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(indptr, indices, matrix.data))
    solver = PETSc.KSP().create()
    solver.setOperators(operator)
    solver.getPC().setType("gamg")
    solver.setFromOptions()

    def solve(b):
        x = np.zeros_like(b)
        solver.solve(PETSc.Vec().createWithArray(b), PETSc.Vec().createWithArray(x))
        return x

    return solve


def main(side=300):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sp.csr_array(sp.kronsum(line, line)) * (side + 1) ** 2
    result = sparsebox.root(
        lambda u: laplacian @ u - 5 * np.exp(u),
        np.zeros(side**2),
        jac=lambda u: laplacian - sp.diags_array(5 * np.exp(u)),
        linear_solver=sparsebox.LinearSolver(factor=petsc),
    )
    print(result)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
