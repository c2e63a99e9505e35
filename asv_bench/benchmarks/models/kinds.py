"""The kinds of model. Each knows its function in sparsebox, and how to judge an answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .symbolic import matrix_function, vector_function

VectorFunction = Callable[[np.ndarray], np.ndarray]
MatrixFunction = Callable[[np.ndarray], sp.sparray]

MAX_RESIDUAL = 1e-7
MAX_VIOLATION = 1e-5


def box(n, lb=-np.inf, ub=np.inf):
    return Bounds(np.full(n, lb, float), np.full(n, ub, float))


def is_feasible(values, sides):
    return bool(np.abs(values - np.clip(values, sides.lb, sides.ub)).max() <= MAX_VIOLATION)


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    function: ClassVar[str]
    x0: np.ndarray
    bounds: Bounds

    @abstractmethod
    def arguments(self) -> tuple[tuple, dict]:
        """What `function` takes, by position and by keyword."""

    def call(self):
        """The solve, ready to run, so that building derivatives is no part of its time."""
        import sparsebox

        positional, keywords = self.arguments()
        return partial(getattr(sparsebox, self.function), *positional, **keywords)

    def accepts(self, x) -> bool:
        """Whether x meets the equations or the constraint rows."""
        return True

    def objective(self, x) -> float:
        """What solvers are ranked by. All solutions of a system are equally good."""
        return 0.0


@dataclass(frozen=True, kw_only=True)
class Equations(Model):
    function = "root"
    fun: VectorFunction
    jac: MatrixFunction | None

    def arguments(self):
        return (self.fun, self.x0), {"jac": self.jac, "bounds": self.bounds}

    def residual(self, x, f):
        return np.abs(f).max()

    def accepts(self, x):
        return bool(self.residual(x, self.fun(x)) <= MAX_RESIDUAL)


@dataclass(frozen=True, kw_only=True)
class Complementarity(Equations):
    function = "mcp"

    def residual(self, x, f):
        return np.abs(np.clip(f, x - self.bounds.ub, x - self.bounds.lb)).max()


@dataclass(frozen=True, kw_only=True)
class LinearComplementarity(Complementarity):
    function = "lcp"
    matrix: sp.csr_array
    offset: np.ndarray

    @classmethod
    def of(cls, matrix, offset, x0, lb=0.0, ub=np.inf):
        matrix = sp.csr_array(matrix)
        return cls(
            fun=lambda x: matrix @ x + offset,
            jac=lambda x: matrix,
            matrix=matrix,
            offset=offset,
            x0=x0,
            bounds=box(x0.size, lb, ub),
        )

    def arguments(self):
        return (self.matrix, self.offset, self.x0), {"bounds": self.bounds}


@dataclass(frozen=True, kw_only=True)
class Minimisation(Model):
    """An objective with bounds and a gradient, but no Hessian."""

    function = "minimize"
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]]

    def arguments(self):
        return (self.value_and_gradient, self.x0), {"jac": True, "bounds": self.bounds}

    def objective(self, x):
        return float(self.value_and_gradient(x)[0])


@dataclass(frozen=True, kw_only=True)
class LinearFit(Model):
    function = "lsq_linear"
    matrix: sp.csr_array
    observed: np.ndarray

    def arguments(self):
        return (self.matrix, self.observed, self.bounds), {}

    def value_and_gradient(self, x):
        misfit = self.matrix @ x - self.observed
        return 0.5 * misfit @ misfit, self.matrix.T @ misfit

    def objective(self, x):
        return float(self.value_and_gradient(x)[0])


@dataclass(frozen=True, kw_only=True)
class NonlinearFit(Model):
    function = "least_squares"
    fun: VectorFunction
    jac: MatrixFunction

    def arguments(self):
        return (self.fun, self.x0, self.jac), {"bounds": self.bounds}

    def objective(self, x):
        misfit = self.fun(x)
        return float(0.5 * misfit @ misfit)


@dataclass(frozen=True, kw_only=True)
class QuadraticProgram(Model):
    """A quadratic objective, which is zero at the origin, and linear rows."""

    function = "minimize"
    hessian: sp.csr_array
    cost: np.ndarray
    rows: LinearConstraint

    @classmethod
    def of(cls, hessian, cost, matrix, lower, upper, bounds):
        """The start is the origin. A vector for `hessian` stands for its diagonal."""
        return cls(
            hessian=sp.csr_array(hessian if sp.issparse(hessian) else sp.diags_array(hessian)),
            cost=cost,
            rows=LinearConstraint(matrix, lower, upper),
            x0=np.zeros(cost.size),
            bounds=bounds,
        )

    def arguments(self):
        derivatives = {
            "jac": lambda x: self.hessian @ x + self.cost,
            "hess": lambda x: self.hessian,
        }
        limits = {"bounds": self.bounds, "constraints": self.rows}
        return (self.objective, self.x0), derivatives | limits

    def accepts(self, x):
        return is_feasible(x, self.bounds) and is_feasible(self.rows.A @ x, self.rows)

    def objective(self, x):
        # Not BLAS, whose threads would spin through the solve.
        return float(np.einsum("i,i", 0.5 * (self.hessian @ x) + self.cost, x))


@dataclass(frozen=True, kw_only=True)
class NonlinearProgram(Model):
    """The least f with g within `sides`, where f and g are CasADi expressions in x."""

    function = "minimize"
    x: Any
    f: Any
    g: Any
    sides: Bounds

    def arguments(self):
        import casadi as ca

        x, f, g, y = self.x, self.f, self.g, ca.SX.sym("y", self.g.numel())
        rows = NonlinearConstraint(
            vector_function([x], g),
            self.sides.lb,
            self.sides.ub,
            matrix_function([x], ca.jacobian(g, x)),
            matrix_function([x, y], ca.hessian(ca.dot(y, g), x)[0]),
        )
        value = vector_function([x], f)
        return (lambda at: value(at)[0], self.x0), {
            "jac": vector_function([x], ca.gradient(f, x)),
            "hess": matrix_function([x], ca.hessian(f, x)[0]),
            "bounds": self.bounds,
            "constraints": rows,
        }

    def accepts(self, x):
        return is_feasible(vector_function([self.x], self.g)(x), self.sides)

    def objective(self, x):
        return float(vector_function([self.x], self.f)(x)[0])
