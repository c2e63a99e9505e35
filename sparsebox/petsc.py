"""A SNES for variational inequalities across MPI ranks. See docs/petsc.md."""

from sparsebox.adapters.clients import load_client as _load_client

_load_client("petsc4py", "3.24")

from sparsebox.adapters.snes.context import Complementarity, use  # noqa: E402

__all__ = ["Complementarity", "use"]
