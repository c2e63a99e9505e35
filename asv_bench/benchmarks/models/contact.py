"""Frictionless contact of elastic bodies, assembled by scikit-fem, and of rigid grains."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from .kinds import LinearComplementarity
from .matrices import diagonal, differences, selection


def elastic_body(mesh, element, poisson_ratio):
    """The basis and the stiffness matrix, for a Young's modulus of one."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=2)
    form = linear_elasticity(*lame_parameters(1.0, poisson_ratio))
    return basis, sp.csr_array(form.assemble(basis))


def pressed(stiffness, clamped, imposed, lb):
    """Equilibrium above `lb`, with the `clamped` displacements held at those `imposed`."""
    free = np.setdiff1d(np.arange(stiffness.shape[0]), clamped)
    load, lb = (stiffness @ imposed)[free], lb[free]
    return LinearComplementarity.of(stiffness[free][:, free], load, np.maximum(0, lb), lb)


def pressed_disc(refinements):
    """Hertz's problem: a rubber disc of quadratic triangles is pressed on a floor."""
    import skfem

    mesh = skfem.MeshTri.init_circle(refinements)
    basis, stiffness = elastic_body(mesh, skfem.ElementTriP2(), 0.45)
    height, boundary = basis.doflocs[1], basis.get_dofs()
    rim, vertical = boundary.all(), boundary.all("u^2")
    imposed, lb = np.zeros(basis.N), np.full(basis.N, -np.inf)
    imposed[vertical[height[vertical] > 0.7]] = -0.15
    underside = vertical[height[vertical] < 0]
    lb[underside] = -1 - height[underside]
    return pressed(stiffness, rim[height[rim] > 0.7], imposed, lb)


def indented_cube(side):
    """Signorini's problem: a rough rigid ball indents a cube of quadratic tetrahedra."""
    import skfem

    line = np.linspace(0, 1, side + 1)
    mesh = skfem.MeshTet.init_tensor(line, line, line**1.5)  # finer towards the ball
    basis, stiffness = elastic_body(mesh, skfem.ElementTetP2(), 0.3)
    face = basis.get_dofs(lambda point: point[2] < 1e-12).all("u^3")
    x, y, _ = basis.doflocs[:, face]
    ball = 0.05 - 0.3 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)
    lb = np.full(basis.N, -np.inf)
    lb[face] = ball + 0.004 * np.sin(23 * x) * np.cos(19 * y)
    clamped = basis.get_dofs(lambda point: point[2] > 1 - 1e-12).all()
    return pressed(stiffness, clamped, np.zeros(basis.N), lb)


def packed_discs(side):
    """The impulses between rigid discs in a box, over one step of gravity; synthetic data."""
    rng, n = np.random.default_rng(0), side**2
    column, row = np.indices((side, side)).reshape(2, -1)
    x, y = column + 0.5 * (row % 2), row * 0.75**0.5
    lattice = np.column_stack([x, y])
    centres = lattice + rng.uniform(-0.02, 0.02, lattice.shape)

    # A disc has three contacts to its two freedoms, so the impulses are not unique.
    pairs = cKDTree(lattice).query_pairs(1.05, output_type="ndarray")
    apart = differences(pairs[np.lexsort(pairs.T[::-1])], n)
    normals = apart @ centres
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    between = sp.hstack([diagonal(component) @ apart for component in normals.T])
    left = selection(np.flatnonzero(x < x.min() + 1e-6), 2 * n)
    right = -selection(np.flatnonzero(x > x.max() - 1e-6), 2 * n)
    floor = selection(n + np.flatnonzero(row == 0), 2 * n)
    contacts = sp.vstack([between, left, right, floor], format="csr")

    m = contacts.shape[0]
    velocity = 0.1 * rng.standard_normal(2 * n)
    velocity[n:] -= 1
    gap = np.where(rng.random(m) < 0.7, 0, rng.uniform(0, 0.5, m))
    inverse_mass = diagonal(np.tile(1 / rng.uniform(0.5, 2, n), 2))
    response = contacts @ inverse_mass @ contacts.T
    return LinearComplementarity.of(response, contacts @ velocity + gap, np.zeros(m))
