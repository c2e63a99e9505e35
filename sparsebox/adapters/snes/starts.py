"""Starts whose active set is nearly right, for the problem linearised at x.

An active-set step moves the edge of that set by about one layer of the mesh. These starts move it
any distance in a number of solves that grows with the logarithm of the size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from sparsebox.adapters.snes.algebra import HeldSystem, Ranks
from sparsebox.core.types import Vector
from sparsebox_kernels.methods.complementarity import choose_sides

ROUGH_RTOL = 0.1  # While the sides still change, more digits of a step are wasted.
# Stiffnesses are multiples of the diagonal. With a faster growth, the edge of the set lags behind.
_STIFFENING = 2.0
_FIRST_STIFFNESS = 6.0  # times the softest mode's, so that the first step still feels the bounds
_LAST_STIFFNESS = 2.0  # The penetration is then within a layer of the mesh.
_COARSEST = 1000  # A grid with fewer unknowns is not worth a coarser one.
_STEPS_PER_GRID = 3  # An interpolated active set is wrong by a layer or two.


@dataclass
class Linearised:
    """Find p between `lower` and `upper` that is complementary to f + J p."""

    system: HeldSystem
    f: Vector
    lower: Vector
    upper: Vector

    def clip(self, p: Vector) -> Vector:
        return np.clip(p, self.lower, self.upper)

    def sides(self, p: Vector, f: Vector, sizes: Vector) -> Vector:
        """The active set at p: negative at a lower bound, positive at an upper, zero if free."""
        sides = np.zeros(p.size)
        choose_sides(p, f, sizes, p, 0.0, self.lower, self.upper, sides)
        return np.where(self.lower == self.upper, -1.0, sides)

    def step(self, p: Vector, f: Vector, sides: Vector, rtol: float, is_near: bool) -> Any:
        """The active-set step from p, where the function is f, or None."""
        to_bound = np.where(sides < 0, self.lower, self.upper) - p
        return self.system.solve(-f, sides != 0, to_bound, 0.0, rtol, is_near)


def penalty_start(model: Linearised) -> Vector:
    """Take one Newton step for each stiffness of a penalty on the bounds (Ito and Kunisch 2003)."""
    system, ranks, sizes = model.system, model.system.ranks, model.system.sizes()
    p, fixed = np.zeros(sizes.size), model.lower == model.upper
    stiffness = min(_FIRST_STIFFNESS * _softest_mode(model, sizes), _LAST_STIFFNESS)
    while stiffness <= _LAST_STIFFNESS:
        springs = stiffness * sizes * ((p <= model.lower) | (p >= model.upper))
        right = -model.f - system.times(p) - springs * (p - model.clip(p))
        step = system.solve(right, fixed, model.lower - p, springs, ROUGH_RTOL, is_near=True)
        if step is None:
            break
        p = p + step
        if not ranks.sum(p != model.clip(p)):
            break
        stiffness *= _STIFFENING
    return model.clip(p)


def _softest_mode(model: Linearised, sizes: Vector) -> float:
    """Estimate the least eigenvalue of J over its diagonal, by one step of inverse iteration."""
    system, ranks = model.system, model.system.ranks
    least = ranks.size**-2.0  # A chain is the softest mesh. The shift holds a floating body.
    fixed = model.lower == model.upper
    v = system.solve(sizes, fixed, 0 * sizes, least * sizes, ROUGH_RTOL, is_near=False)
    if v is None or not (load := ranks.sum(sizes * v)) > 0:
        return 1 / ranks.size
    return max(load / ranks.sum(sizes * v * v), least)


def grid_start(model: Linearised, x: Vector, dm: Any) -> Vector | None:
    """Solve Galerkin's problem on the coarser grids, and interpolate. None if there are none."""
    if (transfer := _transfer(dm, model.system.ranks.size)) is None:
        return None
    coarse_dm, up, down = transfer
    system = model.system
    on_grid, on_coarser = system.ranks.vector(x), coarse_dm.createGlobalVec()

    def on_coarse(product: Any, values: Vector) -> Vector:
        on_grid.setArray(values)
        product(on_grid, on_coarser)
        return on_coarser.array_r.copy()

    def interpolated(values: Vector) -> Vector:
        on_coarser.setArray(values)
        up.mult(on_coarser, on_grid)
        return on_grid.array_r.copy()

    # With P the interpolation, the coarse function of y is q + P^T J P y, where q = P^T (f - J x).
    inject = down.mult if down.getSize()[0] < down.getSize()[1] else down.multTranspose
    lower, upper = (on_coarse(inject, x + side) for side in _with_dirichlet_rows(model))
    q = on_coarse(up.multTranspose, model.f - system.times(x))
    matrix = system.matrix.ptap(up)
    below = HeldSystem(Ranks(on_coarser), _ksp_like(system.ksp), matrix, matrix)
    y = np.clip(on_coarse(inject, x), lower, upper)
    coarse = Linearised(below, q + below.times(y), lower - y, upper - y)
    p = grid_start(coarse, y, coarse_dm)
    p = _settled(coarse, penalty_start(coarse) if p is None else p)
    # Where all coarse neighbours are on a bound, so is the variable, even if the bound is curved.
    on_lower = interpolated((p != coarse.lower).astype(float)) == 0
    on_upper = interpolated((p != coarse.upper).astype(float)) == 0
    found = model.clip(interpolated(y + p) - x)
    below.ksp.destroy()
    found = np.where(on_lower & np.isfinite(model.lower), model.lower, found)
    return np.where(on_upper & np.isfinite(model.upper), model.upper, found)


def _settled(model: Linearised, p: Vector) -> Vector:
    sizes = model.system.sizes()
    for count in range(_STEPS_PER_GRID):
        f = model.f + model.system.times(p)
        sides = model.sides(p, f, sizes)
        if (step := model.step(p, f, sides, ROUGH_RTOL, is_near=count > 0)) is None:
            break
        p = np.where(sides < 0, model.lower, np.where(sides > 0, model.upper, model.clip(p + step)))
    return p


def _with_dirichlet_rows(model: Linearised) -> tuple[Vector, Vector]:
    """Fix the variables whose rows are diagonal, which Galerkin's product would mix with others."""
    system = model.system
    probe = np.random.default_rng(0).uniform(1, 2, model.f.size)  # No other row cancels on it.
    diagonal = system.matrix.getDiagonal().array_r.copy()
    is_alone = (system.ranks.apply(system.matrix.mult, probe) == diagonal * probe) & (diagonal != 0)
    value = model.clip(-model.f / np.where(is_alone, diagonal, 1.0))
    return np.where(is_alone, value, model.lower), np.where(is_alone, value, model.upper)


def _transfer(dm: Any, size: int) -> tuple[Any, Any, Any] | None:
    """The coarser DM with its interpolation and injection, if PETSc can make them."""
    if dm.getType() != "da" or size < _COARSEST or dm.createGlobalVec().getSize() != size:
        return None
    try:
        coarse = dm.coarsen()
        return coarse, coarse.createInterpolation(dm)[0], coarse.createInjection(dm)
    except PETSc.Error:
        return None


def _ksp_like(users: Any) -> Any:
    """The user's own preconditioner may be tied to the finest grid, so this is an algebraic one."""
    ksp = PETSc.KSP().create(users.comm)
    ksp.setType("cg" if users.getType() == "cg" else "gmres")
    ksp.getPC().setType("hypre" if users.getPC().getType() == "hypre" else "gamg")
    ksp.setOptionsPrefix((users.getOptionsPrefix() or "") + "sparsebox_coarse_")
    ksp.setFromOptions()
    return ksp
