"""Precondition each Newton step with PyAMG. Usage: with_pyamg.py [side]"""

import sys

import numpy as np
import pyamg
import scipy.sparse as sp

import sparsebox


def multigrid(matrix):
    """Called with each Jacobian. For elasticity, this is where the rigid-body modes would go."""
    return pyamg.smoothed_aggregation_solver(sp.csr_matrix(matrix)).aspreconditioner()


def main(side=50):
    laplacian = sp.csr_array(pyamg.gallery.poisson((side,) * 3)) * (side + 1) ** 2
    result = sparsebox.root(
        lambda u: laplacian @ u - 5 * np.exp(u),
        np.zeros(side**3),
        jac=lambda u: laplacian - sp.diags_array(5 * np.exp(u)),
        linear_solver=sparsebox.LinearSolver(preconditioner=multigrid),
    )
    print(result)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
