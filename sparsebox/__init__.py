"""Solvers for huge sparse problems with bounds.

The names below, `sparsebox.problems` and the adapters `sparsebox.pyomo`, `cyipopt`, `casadi`,
`cvxpy`, `openmdao` and `petsc` are the public interface. All else is private.
"""

from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sparsebox.api.derivatives import check_derivatives, jacobian_sparsity
from sparsebox.api.differentiable import differentiable
from sparsebox.api.least_squares import least_squares
from sparsebox.api.lsq_linear import lsq_linear, nnls
from sparsebox.api.many import solve_many
from sparsebox.api.mcp import lcp, mcp
from sparsebox.api.minimize import minimize
from sparsebox.api.model import Model, from_casadi, read_nl
from sparsebox.api.root import root
from sparsebox.api.scipy_method import scipy_method
from sparsebox.api.sensitivity import sensitivity
from sparsebox.api.solutions import solutions
from sparsebox.api.solver import Solver
from sparsebox.api.trace import trace
from sparsebox.core.result import Result
from sparsebox.core.status import Status
from sparsebox.linalg.solver import LinearSolver
from sparsebox_launcher import __version__ as __version__

__all__ = [
    "Bounds",
    "LinearConstraint",
    "LinearSolver",
    "Model",
    "NonlinearConstraint",
    "Result",
    "Solver",
    "Status",
    "check_derivatives",
    "differentiable",
    "from_casadi",
    "jacobian_sparsity",
    "lcp",
    "least_squares",
    "lsq_linear",
    "mcp",
    "minimize",
    "nnls",
    "read_nl",
    "root",
    "scipy_method",
    "sensitivity",
    "solutions",
    "solve_many",
    "trace",
]
