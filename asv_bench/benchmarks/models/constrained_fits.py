"""Fits under an order or under balances. The data are synthetic."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from .kinds import LinearFit, NonlinearFit, NonlinearProgram, box, is_feasible


@dataclass(frozen=True, kw_only=True)
class WithRows:
    rows: LinearConstraint

    def arguments(self):
        positional, keywords = super().arguments()
        return positional, keywords | {"constraints": self.rows}

    def accepts(self, x):
        return is_feasible(x, self.bounds) and is_feasible(self.rows.A @ x, self.rows)

    def as_program(self):
        import casadi as ca

        x, sides = ca.MX.sym("x", self.x0.size), Bounds(self.rows.lb, self.rows.ub)
        f, g = 0.5 * ca.sumsqr(self.symbolic_misfit(ca, x)), ca.DM(sp.csc_matrix(self.rows.A)) @ x
        return NonlinearProgram(x=x, f=f, g=g, sides=sides, x0=self.x0, bounds=self.bounds)


@dataclass(frozen=True, kw_only=True)
class OrderedFit(WithRows, LinearFit):
    def symbolic_misfit(self, ca, x):
        return ca.DM(sp.csc_matrix(self.matrix)) @ x - self.observed


@dataclass(frozen=True, kw_only=True)
class Reconciliation(WithRows, NonlinearFit):
    readings: np.ndarray

    def symbolic_misfit(self, ca, x):
        return ca.vertcat(x, x**2) - self.readings


def differences(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def monotone_curve(n):
    """An increasing curve, from blurred and noisy samples."""
    blur = sp.diags_array([0.25, 0.5, 0.25], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    noise = 0.1 * np.random.default_rng(0).standard_normal(n - 2)
    return OrderedFit(
        matrix=blur,
        observed=blur @ np.tanh(np.linspace(-4, 4, n)) + noise,
        rows=LinearConstraint(differences(n), 0, np.inf),
        x0=np.zeros(n),
        bounds=box(n, -1, 1),
    )


def metered_flows(side):
    """The flows in a grid of pipes that balance at each node, from meters of flow and of head."""
    rng, line, eye = np.random.default_rng(0), differences(side).T, sp.eye_array(side)
    balances = sp.hstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")[1:]
    balances.eliminate_zeros()
    truth = rng.uniform(0, 2, n := balances.shape[1])
    readings = np.append(truth, truth**2) + 0.1 * rng.standard_normal(2 * n)
    places = np.tile(np.arange(n), 2), np.arange(2 * n + 1)
    return Reconciliation(
        fun=lambda x: np.append(x, x**2) - readings,
        jac=lambda x: sp.csr_array((np.append(np.ones(n), 2 * x), *places)),
        readings=readings,
        rows=LinearConstraint(balances, balances @ truth, balances @ truth),
        x0=np.ones(n),
        bounds=box(n, 0),
    )
