"""Algorithm A of Tits, Waechter, Bakhtiari, Urban and Lawrence 2002, with section 5's settings."""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Hessian, Lagrangian, gradient
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.box import Box
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox.core.types import EPS, Mask, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.model.finite_bounds import FiniteBounds
from sparsebox.sparse.matrices import rounding_errors
from sparsebox_kernels.vectors import dot, max_abs, norm

XI, ETA, GAMMA, NU, THETA, DELTA, TAU, KAPPA = 1e-4, 0.8, 1.0, 3.0, 0.8, 2.0, 2.5, 0.5
W_MIN, W_MAX = 1e-4, 1e20
_LONG = 1e4  # a tilt beyond its cube would drown the plain step in rounding


@dataclass(slots=True)
class _Step:
    x: Vector
    z: Vector  # the new multipliers, z + dz


class FeasibleInterior:
    """The bounds are the paper's d_j >= 0, and its c_j >= 0 for the equalities; z is (y, z)."""

    def __init__(self, program: Program, values: Evaluation) -> None:
        """The start must satisfy the inequalities."""
        self._program, self._at, self._lagrangian = program, values, Lagrangian(program)
        n, rows = program.n, program.rows
        # Remark 3 (ii): each equality keeps the side that it starts on.
        lb = np.where(rows.fixed & (values.c < rows.lb), -np.inf, rows.lb)
        ub = np.where(rows.fixed & (values.c >= rows.lb), np.inf, rows.ub)
        relaxed = Box(np.append(program.box.lb, lb), np.append(program.box.ub, ub))
        self._bounds, movable = FiniteBounds(relaxed), (~relaxed.fixed).astype(float)
        self._kkt, self._correction = (KktSystem(program, role, movable) for role in ("kkt", "arc"))
        self._is_equality = np.append(np.zeros(n, bool), rows.fixed)[self._bounds.index]
        self._penalty_rows = self._bounds.spread(self._is_equality.astype(float))[n:]
        self._far = 1e3 * (1 + max_abs((values.c - rows.lb)[rows.fixed]))
        self._least_gap = 1e-8  # the start may lie on the boundary
        self._rho, self._z = 1.0, np.ones(self._bounds.size)

    def run(self, warm_y: Vector | None) -> Status:
        program, stagnation = self._program, Stagnation(math.inf, 300)
        try:
            self._choose_multipliers(warm_y)
            while not stagnation.detected:
                plain = self._plain_step()  # step 1 i and ii
                if plain is None:
                    break
                step = self._tilted(plain)  # step 1 iii to v
                leaving = step.z <= -self._gaps  # step 1 vi: J
                bend = 0 * step.x if leaving.any() else self._second_order(step)  # step 1 vii
                moved = self._arc_search(step.x, bend, leaving)  # step 2
                self._at = moved or self._at
                point = program.step(
                    self._at, self._y(np.maximum(step.z if moved else plain.z, 0.0))
                )
                if moved is None:
                    break
                floor = (
                    W_MIN if leaving.any() else min(W_MIN, dot(step.x, step.x))
                )  # step 3, Remark 2
                self._z = np.clip(step.z, max(floor, 1e-30), W_MAX)
                stagnation.record(point.optimality)
        except Singular:
            pass
        return Status.INFEASIBLE if program.is_infeasible(self._at) else Status.STALLED

    def _gaps_at(self, x: Vector, c: Vector) -> Vector:
        return self._bounds.gaps(np.append(x, c))

    def _y(self, z: Vector) -> Vector:
        """The multipliers of the original problem (Proposition 3)."""
        return self._bounds.spread(z)[self._program.n :] - self._rho * self._penalty_rows

    def _penalised_gradient(self) -> Vector:
        return self._at.g + self._rho * (self._at.jacobian.T @ self._penalty_rows)

    def _choose_multipliers(self, warm_y: Vector | None) -> None:
        at, bounds, m = self._at, self._bounds, self._at.c.size
        if warm_y is None:  # least squares
            barrier = bounds.total(np.ones(bounds.size)) + 1e-8
            dual = np.append(at.g, np.zeros(m))
            dv, _ = self._kkt.solve(
                self._lagrangian.zero(at), at.jacobian, barrier, 0.0, dual, np.zeros(m)
            )
            z, floor = -bounds.along(dv), 0.1
        else:
            z, floor = bounds.along(np.append(at.g - at.jacobian.T @ warm_y, warm_y)), W_MIN
        needed = max(1.0, (GAMMA - z[self._is_equality]).max(initial=1.0))
        self._rho = DELTA ** math.ceil(math.log(needed, DELTA))
        self._z = np.where(self._is_equality, z + self._rho, np.maximum(z, floor))

    def _plain_step(self) -> _Step | None:
        """Solve L with mu = 0, and raise rho until the equalities look set to hold."""
        at, equal = self._at, self._is_equality
        self._gaps = np.maximum(self._gaps_at(at.x, at.c), self._least_gap)
        self._least_gap = 1e-30
        self._hessian: Hessian = self._lagrangian.at(at, self._y(self._z))
        # With too small a rho the penalised problem may have no minimum to come near.
        straying = self._gaps[equal].max(initial=0) > self._far
        while self._rho < W_MAX:
            step = self._factor(0.0)
            if (shift := self._kkt.correction.shift) > 0:  # section 5: twice what is needed
                step = self._factor(2 * shift)
            elif max_abs(step.x) > 1e5 * (1 + max_abs(at.x)):  # and 1e-5 if nearly singular
                step = self._factor(1e-5)
            near = straying or norm(step.x / np.maximum(np.abs(at.x), 1.0)) <= GAMMA
            if not (near and (step.z[equal] < GAMMA).any() and step.z.min() >= -GAMMA):
                return step
            self._z = self._z + (DELTA - 1) * self._rho * equal  # Remark 1
            self._rho *= DELTA
        return None

    def _factor(self, least_shift: float) -> _Step:
        at, barrier = self._at, self._bounds.total(self._z / self._gaps)
        matrices = self._hessian, at.jacobian, barrier, 0.0
        return self._complete(
            self._kkt.solve(*matrices, self._dual(0.0), 0 * at.c, least_shift)[0], 0.0
        )

    def _dual(self, mu: Vector | float) -> Vector:
        """Taken about the present multipliers, so that regularisation acts on their change only."""
        rows = self._bounds.spread(self._z)[self._program.n :]
        balance = np.append(gradient(self._at, self._y(self._z)), rows)
        return balance - self._bounds.spread(mu / self._gaps)

    def _complete(self, dv: Vector, mu: Vector | float) -> _Step:
        return _Step(dv[: self._program.n], (mu - self._z * self._bounds.along(dv)) / self._gaps)

    def _tilted(self, plain: _Step) -> _Step:
        """Lean into the interior, keeping a share THETA of the descent."""
        tilt = min(norm(plain.x), _LONG) ** NU
        mu, g = tilt * self._z, self._penalised_gradient()
        inward = self._complete(self._kkt.again(self._dual(mu), 0 * self._at.c)[0], mu)
        slope, inward_slope = dot(g, plain.x), dot(g, inward.x)
        phi = 1.0
        if inward_slope > THETA * slope and inward_slope > slope:
            phi = (1 - THETA) * slope / (slope - inward_slope)
        return _Step((1 - phi) * plain.x + phi * inward.x, (1 - phi) * plain.z + phi * inward.z)

    def _second_order(self, step: _Step) -> Vector:
        """(46), with its equalities as stiff penalties. Zero where the paper says so."""
        program, at, length = self._program, self._at, norm(step.x)
        active = self._gaps <= step.z  # step 1 vi: I
        if not active.any() or length > 1e30:
            return 0 * step.x
        ahead = program.at(program.box.project(at.x + step.x))
        c = ahead.c + at.jacobian @ (at.x + step.x - ahead.x)
        change = max_abs(((step.z - self._z) / step.z)[active])
        psi = np.minimum(max(length**TAU, change**KAPPA * length**2), 0.5 * self._gaps)
        stiffness = np.where(active, 1e14, 1e-14)
        dual = -self._bounds.spread(stiffness * active * (psi - self._gaps_at(at.x + step.x, c)))
        shift = self._kkt.correction.shift
        try:
            dv, _ = self._correction.solve(
                self._hessian,
                at.jacobian,
                self._bounds.total(stiffness),
                0.0,
                dual,
                0 * at.c,
                shift,
            )
        except Singular:
            return 0 * step.x
        bend = dv[: program.n]
        return (
            bend
            if norm(bend) <= length and self._correction.correction.shift == shift
            else 0 * bend
        )

    def _arc_search(self, dx: Vector, bend: Vector, leaving: Mask) -> Evaluation | None:
        """The objective is evaluated last, and only where all the inequalities hold."""
        program, at = self._program, self._at
        old = self._gaps_at(at.x, at.c)
        # Rounding must not make a satisfied equality look crossed.
        terms = np.append(
            np.zeros(at.x.size), rounding_errors(at.jacobian, np.maximum(np.abs(at.x), 1.0))
        )
        slack = self._is_equality * terms[self._bounds.index]
        least = np.where(leaving, old, 0.0) - slack
        before, slope = self._penalised(at, old), dot(self._penalised_gradient(), dx)
        for alpha in ETA ** np.arange(200):
            x = at.x + alpha * dx + alpha * alpha * bend
            if np.array_equal(x, at.x):
                break
            if not np.array_equal(x, program.box.project(x)):
                continue
            trial = program.at(x)
            gaps = self._gaps_at(x, trial.c)
            if not (gaps >= least).all() or (gaps[old > 0] + slack[old > 0] == 0).any():
                continue
            rounding = 10 * EPS * abs(before) + self._rho * slack.sum()
            if (
                self._penalised(trial, gaps) <= before + XI * alpha * slope + rounding
                and trial.smooth
            ):
                return trial
        return None

    def _penalised(self, values: Evaluation, gaps: Vector) -> float:
        return values.f + self._rho * float(gaps[self._is_equality].sum())
