"""Problems on the unit square, with `side` by `side` interior nodes and zero boundary values.

The mesh width is h = 1 / (side + 1). `laplacian` is the five-point stencil for -h^2 laplace(v), so
every source term is multiplied by h^2.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsebox.problems.problem import Problem, affine_problem, band_matrix, problem, require


def laplacian(side: int) -> sp.csr_array:
    require(side >= 2, "side must be at least 2.")
    line = band_matrix(side, {-1: -1.0, 0: 2.0, 1: -1.0})
    return sp.csr_array(sp.kronsum(line, line, format="csr"))


def bratu(side: int = 316) -> Problem:
    """The equation -laplace(v) = 6 exp(v) on the unit square, with v >= 0."""
    return _bratu(side, 6.0, start=0.1, ceiling=np.inf)


def bratu_mcp(side: int = 75) -> Problem:
    """MCPLIB's bratu: the complementarity problem for -laplace(v) = 10 exp(v), 0 <= v <= 1.

    The source is so strong that the equation alone has no solution.
    """
    return _bratu(side, 10.0, start=0.5, ceiling=1.0)


def obstacle(side: int = 50) -> Problem:
    """MCPLIB's obstacle: a loaded membrane between two wavy surfaces."""
    t = np.arange(1, side + 1) / (side + 1)
    wave = np.outer(np.sin(9.2 * t), np.sin(9.3 * t)).ravel()
    floor, load = wave**3, (side + 1) ** -2.0
    return affine_problem(laplacian(side), -load, np.maximum(floor, 0), floor, wave**2 + 0.2)


def torsion(side: int = 100) -> Problem:
    """Elastic-plastic torsion: minimise a convex quadratic. A third of its bounds are active."""
    stiffness, twist = laplacian(side), 5 / (side + 1) ** 2
    t = np.arange(1, side + 1) / (side + 1)
    to_edge = np.minimum(t, 1 - t)
    limit = np.minimum.outer(to_edge, to_edge).ravel()
    base = problem(
        lambda v: float(np.sum(v * (0.5 * (stiffness @ v) - twist))),
        lambda v: stiffness @ v - twist,
        np.zeros(side * side),
        -limit,
        limit,
    )
    return replace(base, hess=lambda v: stiffness.copy())


def _bratu(side: int, heat: float, start: float, ceiling: float) -> Problem:
    stiffness, source = laplacian(side), heat / (side + 1) ** 2
    return problem(
        lambda v: stiffness @ v - source * np.exp(v),
        lambda v: stiffness - sp.diags_array(source * np.exp(v)),
        np.full(side * side, start),
        0,
        ceiling,
    )
