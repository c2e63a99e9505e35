"""CasADi's `nlpsol` and `Opti`, solved by sparsebox. See docs/modelling.md."""

from sparsebox.adapters.casadi_solver import nlpsol, replace_ipopt, solve

__all__ = ["nlpsol", "replace_ipopt", "solve"]
