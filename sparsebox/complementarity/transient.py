"""Pseudo-transient continuation for complementarity problems.

A time step linearises F(x) + M (x - x_k) / dt, which is a proximal perturbation of F, and solves
that problem roughly. Projecting its end onto the box would undo the linear equations that it has
just met. So the iterate z may leave the box, as in Robinson's normal map (1992): F is evaluated
at the projection x, and extended by J (z - x).
"""

import numpy as np

from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.types import Mask, Matrix, Solve, Vector
from sparsebox.equations.mass_matrix import MassPattern, entries_in
from sparsebox.equations.system import SystemPoint
from sparsebox.equations.transient import Flow, State
from sparsebox.sparse.matrices import scaled, times
from sparsebox_kernels.methods.complementarity import choose_sides, pinned_equations

_FORCING = 0.5  # If a time step's active-set steps leave more of the residual, the set can cycle.
_MAX_ACTIVE_SET_STEPS = 4  # Each costs a factorisation, and more saved no time steps.


class ProjectedFlow(Flow):
    system: Complementarity

    def _mass_pattern(self, jacobian: Matrix) -> MassPattern:
        """Choose a diagonal mass matrix, negative where an unbounded variable has J_ii < 0.

        Only the row of a variable without bounds can have been written with either sign.
        """
        box, columns = self.system.box, np.arange(self.system.box.size)
        diagonal = entries_in(jacobian, columns)
        unbounded = (box.lb == -np.inf) & (box.ub == np.inf)
        signs = np.where(unbounded & (diagonal < 0), -1.0, 1.0)
        return MassPattern(columns, signs, (diagonal != 0) | (self._terms == 0))

    def _state(self, point: SystemPoint, z: Vector, jacobian: Matrix) -> State:
        return State(point, z, point.residual + times(jacobian, z - point.z))

    def _scaled_residual(self, state: State) -> Vector:
        moves = self._units * super()._scaled_residual(state)
        return self.system.natural_residual(state.z, moves) / self._units

    def _implicit_step(
        self, jacobian: Matrix, masses: Vector, moving: Mask
    ) -> tuple[Vector, Solve]:
        """Solve the linearised problem roughly, by a few active-set steps."""
        signs = self._pattern.signs
        point, z, f = self.at.point, self.at.z, signs * self.at.f
        if signs.min() < 0:
            jacobian = scaled(jacobian, signs, np.ones(signs.size))
        bounds = self.system.box.lb, self.system.box.ub
        sides, a, b, right = np.zeros((4, z.size))
        model = State(point, z, f)
        stiffness = self._terms / self._units + masses
        enough, rtol = _FORCING * self.merits(self.at), self.system.forcing_term(point)
        for _ in range(_MAX_ACTIVE_SET_STEPS):
            choose_sides(model.z, model.f, stiffness, z, 0.0, *bounds, sides)
            pinned_equations(z, f, masses, 1.0, sides, *bounds, a, b, right)
            inverse = self.system.shifted_inverse(jacobian, a, b, rtol)
            step = inverse(right)
            model = State(point, z + step, f + times(jacobian, step) + masses * step)
            if (self.merits(model) <= enough)[moving].all():
                break
        return step, lambda r: inverse(b * signs * r)

    def _move(self, step: Vector, jacobian: Matrix) -> State:
        box, z = self.system.box, self.at.z
        # A step to a bound must land on it exactly, whatever the rounding of z + step.
        z = np.where(step == box.lb - z, box.lb, np.where(step == box.ub - z, box.ub, z + step))
        return self._state(self.system.evaluate(box.project(z)), z, jacobian)
