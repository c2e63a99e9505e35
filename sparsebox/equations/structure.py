"""Explaining a failure from the Jacobian's pattern: surplus equations, undetermined variables."""

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.status import Stop, listed
from sparsebox.equations.restarts import restart
from sparsebox.equations.root_system import RootSystem
from sparsebox.sparse.decomposition import unbalanced_parts


def structural_fault(system: RootSystem) -> str:
    """A remark for the message if the Jacobian is singular whatever its values."""
    if (links := _links(system)) is None:
        return ""
    surplus, undetermined = unbalanced_parts(links)
    if not (surplus.rows.size and undetermined.columns.size):
        return ""
    free = np.arange(system.box.size) if system.free.index is None else system.free.index
    equations = listed(surplus.rows, "F[{}]".format)
    variables = listed(free[undetermined.columns], "x[{}]".format)
    return (
        f"The system is structurally singular. Too many equations: {equations}, since these "
        f"{surplus.rows.size} use only {surplus.columns.size} of the variables. Not determined: "
        f"{variables}, with only {undetermined.rows.size} of the equations for "
        f"{undetermined.columns.size}."
    )


def _links(system: RootSystem) -> sp.csr_array | None:
    """The entries that are nonzero at the best point or at random ones; None if unknown."""
    assert system.monitor.start is not None
    best, first = system.best(), system.free.reduce(system.monitor.start.x)
    samples = []
    with contextlib.suppress(Stop):  # A limit on time or evaluations ends the sampling.
        for z in (best.z, *(restart(system.box, first, best.z, attempt) for attempt in (0, 1))):
            jacobian = system.jacobian(point) if (point := system.evaluate(z)).finite else None
            if jacobian is not None and not isinstance(jacobian, LinearOperator):
                samples.append(sp.csr_array(jacobian != 0, dtype=float))
    return sum(samples[1:], samples[0]) if len(samples) > 1 and system.box.size else None
