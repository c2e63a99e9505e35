"""A nonlinear solver and a driver for OpenMDAO. See docs/modelling.md."""

from sparsebox.adapters.clients import load_client as _load_client

_load_client("openmdao", "3.40")

from sparsebox.adapters.openmdao_driver import SparseboxDriver  # noqa: E402
from sparsebox.adapters.openmdao_solver import SparseboxSolver  # noqa: E402

__all__ = ["SparseboxDriver", "SparseboxSolver"]
