"""A stand-in for cyipopt: ``import sparsebox.cyipopt as cyipopt``. See docs/modelling.md."""

import sys

from sparsebox.adapters.callbacks import CyIpoptEvaluationError
from sparsebox.adapters.cyipopt_problem import INF, Problem
from sparsebox.adapters.cyipopt_scipy import minimize_ipopt

__all__ = [
    "INF",
    "IPOPT_VERSION",
    "CyIpoptEvaluationError",
    "Problem",
    "minimize_ipopt",
    "replace_cyipopt",
    "set_logging_level",
]

# Clients read these to learn which interface they have.
__version__, IPOPT_VERSION = "1.7.0", (3, 14, 19)


def set_logging_level(level: int | None = None) -> None:
    """Do nothing: cyipopt logs each callback, and this module logs none.

    Parameters
    ----------
    level : int, optional
        Not used.
    """


def replace_cyipopt() -> None:
    """Make ``import cyipopt`` give this module, for packages such as opty and CVXPY.

    Call it before importing a package that subclasses `Problem`, as opty does.
    """
    for name in ("cyipopt", "cyipopt.exceptions", "cyipopt.scipy_interface"):
        sys.modules[name] = sys.modules[__name__]
    # CVXPY lists the installed solvers once, at its import.
    defines = sys.modules.get("cvxpy.reductions.solvers.defines")
    installed = getattr(defines, "INSTALLED_SOLVERS", [])
    if "IPOPT" not in installed:
        installed.append("IPOPT")
