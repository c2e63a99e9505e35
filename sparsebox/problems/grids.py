"""Problems on a square grid with `side` interior nodes each way."""

import numpy as np
import scipy.sparse as sp

from sparsebox.problems.problem import Problem, band_matrix, problem, require


def laplacian(side: int) -> sp.csr_array:
    require(side >= 2, "side must be at least 2.")
    line = band_matrix(side, {-1: -1.0, 0: 2.0, 1: -1.0})
    return sp.csr_array(sp.kronsum(line, line, format="csr"))


def bratu(side: int = 316) -> Problem:
    """The equation -laplace(v) = 6 exp(v) on the unit square, with v >= 0."""
    return _bratu(side, 6.0, start=0.1, ceiling=np.inf)


def _bratu(side: int, heat: float, start: float, ceiling: float) -> Problem:
    stiffness, source = laplacian(side), heat / (side + 1) ** 2
    return problem(
        lambda v: stiffness @ v - source * np.exp(v),
        lambda v: stiffness - sp.diags_array(source * np.exp(v)),
        np.full(side * side, start),
        0,
        ceiling,
    )
