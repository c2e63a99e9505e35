"""Mehrotra's predictor-corrector method (1992) for convex quadratic programs.

The equations are those of `path_following`, but H and J are constant. So there is no line search,
and the functions come from their expansion about the last evaluated point. The user's own are
evaluated now and then, and wherever the test of success may pass.
"""

from typing import NamedTuple

import numpy as np

from sparsebox.constrained.course import Start
from sparsebox.constrained.kkt import ACCURACY, KktFactor, KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Hessian, Lagrangian
from sparsebox.constrained.path_following.barrier import Barrier, Direction, longest_step
from sparsebox.constrained.path_following.start import first_iterate
from sparsebox.constrained.path_following.update import MIN_CENTRING
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.types import Vector
from sparsebox.derivatives.sparsity import nudged
from sparsebox.linalg.backend import Singular
from sparsebox.line_search.predictor_corrector import PredictorCorrector
from sparsebox.sparse.matrices import diagonal_of, term_sizes, times
from sparsebox_kernels.box import advance_inside
from sparsebox_kernels.vectors import dot

_PROBE_STEP = 0.1  # A move by this share of x shows whether f is quadratic.
_EXPANSION_RTOL = 1e-9  # The expansion must give the gradient to this share of its terms.
_EVALUATION_INTERVAL = 5  # Only an evaluated point can be returned, so one is never far back.
_STALL_LIMIT = 25  # On ill-conditioned rows, the steps can be short for nearly so long.
_MIN_MU_FRACTION = 1e-3  # Of the tolerance. A smaller mu would not show in the test of success.
_SOLVE_RTOL = 1e-5  # The next step takes up what a solve leaves of the residual.
_MIN_MARGIN = 1e-5  # However small mu is, a step leaves this share of each gap.
_SINGULAR_SHIFT = 1e-3  # A smaller shift may only have mended a singular matrix.


class Expansion(NamedTuple):
    """A quadratic objective and linear rows, about an evaluated point."""

    about: Evaluation
    hessian: Hessian

    def at(self, x: Vector) -> Evaluation:
        about, step = self.about, x - self.about.x
        change = times(self.hessian.sparse, step)
        return about.moved(x, dot(about.g, step) + dot(change, step) / 2, change)

    def explains(self, values: Evaluation) -> bool:
        about, h = self.about, self.hessian.sparse
        error = np.abs(values.g - about.g - times(h, values.x - about.x))
        terms = np.abs(about.g) + term_sizes(h, np.abs(values.x) + np.abs(about.x))
        return values.finite and bool((error <= _EXPANSION_RTOL * terms).all())


def as_quadratic(program: Program, values: Evaluation) -> Expansion | None:
    """None unless the rows are linear, and f looks like a convex quadratic."""
    if not (program.has_linear_rows and program.has_exact_hessian):
        return None
    if program.objective.has_root or program.algebra.has_users_factor:
        return None
    hessian = Lagrangian(program).at(values, np.zeros(values.c.size))
    if hessian.vectors is not None or diagonal_of(hessian.sparse).min() < 0:
        return None
    expansion = Expansion(values, hessian)
    probe = program.at(nudged(program.box, values.x, _PROBE_STEP, seed=0))
    return expansion if expansion.explains(probe) else None


def mehrotra(program: Program, expansion: Expansion) -> None:
    """Iterate until the monitor ends the solve, or the program needs the general method."""
    monitor, method = program.monitor, _Iteration(program, expansion)
    stagnation = Stagnation(np.full(3, np.inf), _STALL_LIMIT)
    while not stagnation.detected:
        if (factor := method.step()) is None:
            monitor.stages.explain("the Hessian is indefinite, or the KKT matrix singular")
            return
        estimate = method.estimate
        if monitor.needs_true_values(estimate) or (monitor.nit + 1) % _EVALUATION_INTERVAL == 0:
            if not method.expansion.explains(values := program.at(estimate.x)):
                monitor.stages.explain("f is not quadratic")
                return
            method.expansion = expansion._replace(about=values)
            program.step(values, method.y, factor.for_gradients())
        else:
            monitor.pass_by(estimate)
        merits = estimate.optimality, estimate.violation, method.mu
        stagnation.record(np.maximum(merits, _MIN_MU_FRACTION * program.goal))
    if method.mu <= program.goal:  # The path has ended, so only rounding can be left.
        monitor.check_after_stall(is_final=True)


class _Iteration:
    def __init__(self, program: Program, expansion: Expansion) -> None:
        self._program, self.expansion = program, expansion
        h = expansion.hessian.sparse
        # By Gershgorin's theorem, H is positive semidefinite if its diagonal dominates.
        self._is_convex = bool((2 * diagonal_of(h) >= term_sizes(h, np.ones(program.n))).all())
        accuracy = ACCURACY._replace(goal=_SOLVE_RTOL, knows_inertia=self._is_convex)
        self._barrier, self._kkt = Barrier(program), KktSystem(program, "qp", accuracy=accuracy)
        lagrangian, start = Lagrangian(program), Start(expansion.about, None)
        at, self.mu = first_iterate(self._barrier, self._kkt, lagrangian, start, spread=True)
        self._v, self.y, self._gaps, self._w = at.primal.v, at.y, at.primal.gaps, at.w
        self._measure(at.primal.values)

    def step(self) -> KktFactor | None:
        """Move on, and return the factor of the step. Return None if there is no descent step."""
        bounds, gaps, w = self._barrier.bounds, self._gaps, self._w
        about, hessian = self.expansion
        least_mu = _MIN_MU_FRACTION * self._program.goal
        matrix = KktMatrix(hessian, about.jacobian, bounds.total(w / gaps), 0.0, self.estimate.x)

        def towards(target: Vector | float) -> Direction:
            dual = self._barrier.dual_residual(self._slopes, gaps, target, self.mu)
            dv, dy = factor.solve(dual, self._residual)
            return Direction(dv, dy, *bounds.newton_step(gaps, w, target, dv))

        try:
            dv, dy, factor = self._kkt.solve(matrix, self._slopes, self._residual)
            if factor.shift > _SINGULAR_SHIFT and not self._is_convex:
                return None
            predictor = Direction(dv, dy, *bounds.newton_step(gaps, w, 0.0, dv))
            correctors = PredictorCorrector(gaps, w, towards, one_length=False)
            if w.size:
                centring = max(correctors.centring(predictor), MIN_CENTRING)
                self.mu = max(centring * (dot(gaps, w) / w.size), least_mu)
                corrected = correctors.mehrotra(predictor, self.mu, damped=False)
            else:
                self.mu, corrected = least_mu, predictor
            self._move(correctors.gondzio(corrected or towards(self.mu), self.mu))
        except Singular:
            return None
        return factor

    def _move(self, direction: Direction) -> None:
        program, v = self._program, np.empty(self._v.size)
        primal = longest_step(direction.max_primal_step, max(self.mu, _MIN_MARGIN))
        dual = longest_step(direction.max_dual_step, max(self.mu, _MIN_MARGIN))
        advance_inside(self._v, primal * direction.v, program.joint.lb, program.joint.ub, v)
        self._v, self.y = v, self.y + dual * direction.y
        self._gaps, self._w = self._gaps + primal * direction.gaps, self._w + dual * direction.w
        program.monitor.describe(step=primal, mu=self.mu)
        self._measure(self.expansion.at(v[: program.n]))

    def _measure(self, values: Evaluation) -> None:
        program = self._program
        self.estimate = program.point(values, self.y)
        self._slopes = np.concatenate((program.weight * self.estimate.reduced, self.y))
        self._residual = values.c - self._v[program.n :]
