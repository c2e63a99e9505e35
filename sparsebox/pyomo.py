"""Importing this module makes sparsebox a Pyomo solver that runs in the calling process.

It registers "sparsebox" with both of Pyomo's factories, and "sparsebox_v2" with the old one for
the new interface in its old dress. Options and results are those of the command: see
docs/pyomo.md.

Examples
--------
>>> import pyomo.environ as pyo, sparsebox.pyomo
>>> m = pyo.ConcreteModel()
>>> m.x = pyo.Var(bounds=(0, None), initialize=1)
>>> m.row = pyo.Constraint(expr=m.x**2 == 4)
>>> pyo.check_optimal_termination(pyo.SolverFactory("sparsebox").solve(m)), round(m.x.value, 6)
(True, 2.0)
"""

import importlib
import logging

from sparsebox.adapters import pyomo_solvers as _solvers

__all__ = ["replace_ipopt"]


def _register(name: str) -> None:
    _solvers.register(name)
    try:
        importlib.import_module("sparsebox.adapters.pyomo_new_interface").register(name)
    except ImportError as error:  # Pyomo still moves these modules; the old interface works on.
        text = "sparsebox could not register %r with Pyomo's new interface: %s"
        logging.getLogger("pyomo.solvers").warning(text, name, error)


_register("sparsebox")


def replace_ipopt() -> None:
    """Answer to Ipopt's names too, for clients such as parmest, MindtPy, IDAES and WaterTAP.

    From this call on, "ipopt", "ipopt_v2" and "ipopt-watertap" mean sparsebox in this process. As
    Ipopt does, they read the file ipopt.opt and the environment variable ipopt_options. Call it
    after importing WaterTAP, which would put its own class back, and before making a solver.

    Examples
    --------
    >>> import pyomo.environ as pyo, sparsebox.pyomo
    >>> sparsebox.pyomo.replace_ipopt()
    >>> pyo.SolverFactory("ipopt").available()
    True
    """
    _register("ipopt")
    _solvers.register_for_watertap()
