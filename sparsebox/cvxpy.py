"""Importing this module makes sparsebox a solver of CVXPY. See docs/modelling.md.

It takes linear and quadratic programs, and with ``nlp=True`` smooth nonlinear ones.

Examples
--------
>>> import cvxpy as cp
>>> from sparsebox.cvxpy import SPARSEBOX
>>> x = cp.Variable(2)
>>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) >= 2])
>>> round(float(problem.solve(solver=SPARSEBOX)), 5)
2.0
"""

from sparsebox.adapters import cvxpy_solvers as _solvers

__all__ = ["SPARSEBOX"]

SPARSEBOX = _solvers.NAME
"""The solver's name, for ``problem.solve(solver=SPARSEBOX)``.

For a linear or quadratic program, further keywords of `solve` are those of `minimize`, and
``problem.solver_stats.extra_stats`` is the `Result`. With ``nlp=True`` they are Ipopt's options.
"""

_solvers.register()
