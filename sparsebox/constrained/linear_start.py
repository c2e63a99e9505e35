"""A start for linear constraints, after Mehrotra 1992 and Gertz and Wright 2003."""

import numpy as np

from sparsebox.constrained.barrier import Barrier, Iterate
from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import max_abs

_CRAMPED = 0.1  # of the step to the constraints; if the bounds allow more, the start will do
_SHIFT = 1.5  # times the worst overshoot of a bound, as Mehrotra has it


def spread_start(
    barrier: Barrier, kkt: KktSystem, lagrangian: Lagrangian, at: Iterate, mu: float
) -> tuple[Iterate, float]:
    """An iterate whose gaps and multipliers are as large as the way to the constraints, and mu."""
    program, bounds, primal = barrier.program, barrier.bounds, at.primal
    if not bounds.size or max_abs(primal.residual) <= program.goal:
        return at, mu
    zero, ones, n = np.zeros(primal.v.size), np.ones(primal.v.size), program.n
    try:
        flat, jacobian = lagrangian.zero(primal.values), primal.values.jacobian
        dv = kkt.solve(flat, jacobian, ones, 0.0, zero, primal.residual)[0]
        if step_to_zero(primal.gaps, bounds.along(dv)) > _CRAMPED:
            return at, mu
        box, v = program.joint, primal.v + dv
        margin = np.minimum(_SHIFT * max(-bounds.gaps(v).min(), 0.0), (box.ub - box.lb) / 2)
        v = box.interior(np.clip(v, box.lb + margin, box.ub - margin))
        if not (values := program.at(v[:n])).smooth:
            return at, mu
        unbalanced, y = kkt.again(np.append(values.g, at.y), at.y)
    except Singular:
        return at, mu
    moved = barrier.primal(values, v)
    w = np.abs(bounds.along(unbalanced)) + max(max_abs(unbalanced), 1.0)
    level = float(np.median(w * moved.gaps))
    return Iterate(moved, y, np.minimum(w, 10 * level / moved.gaps)), level
