"""The Newton homotopy: follow the path F(x) = (1 - t) F(x0) from t = 0 to t = 1.

With J the Jacobian at x and b = (1 - t - stride) F(x0), a step from t to t + stride computes

    d = J^-1 (b - F(x)),  and then the chord step  c = J^-1 (b - F(x + d)).

The stride is halved until the contraction factor |c| / |d| is small enough, as in Deuflhard 2004,
chapter 5. Projected Newton finishes the solve at t = 1.
"""

import numpy as np

from sparsebox.core.schedule import Steps, Stride
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.types import Matrix, Solve, Vector
from sparsebox.equations.newton import Newton
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import norm

# A step in t is accepted if |chord step| < this * |Newton step|. Kantorovich's theorem needs a
# factor of at most 0.5, and a smaller one keeps the iterates near the path.
_MAX_CONTRACTION = 0.3
# After a success the step in t is multiplied by this factor, without passing t = 1, and then halved
# until it is accepted.
_STEP_GROWTH = 4
# A step in t is never cut below this value, since the steps shrink without end where the path turns
# back or leaves the box. The homotopy then gives up.
_MIN_STEP = 5e-3


def newton_homotopy(system: System, start: SystemPoint) -> Steps:
    """Follow the path from `start`. For a steady state sought from rest, this ramps up the load.

    Each Jacobian gives one Newton step towards a later point of the path, and a chord step.
    Strides are judged in x alone, as in Deuflhard 2004, chapter 5, so no scaling of rows matters.
    """
    point, left, stride = start, 1.0, 1.0  # `left` is 1 - t, and `stride` the next step in t.
    reason = BAD_JACOBIAN
    while (jacobian := system.jacobian(point)) is not None:
        try:
            found = _longest_stride(system, point, jacobian, left, stride, start.residual)
        except Singular:
            reason = "the Jacobian is singular"
            break
        if found is None:
            reason = f"the path ends near t = {1 - left:.3g}"
            break
        point, stride = found
        left -= stride
        system.monitor.describe(step=1.0, mu=left)
        system.step(point)
        if left == 0:
            yield Stride(point, np.zeros(1))
            return (yield from Newton(system).steps(point))
        yield Stride(point, np.array([left, 1 / (1 - left)]))
        stride = min(left, _STEP_GROWTH * stride)
    system.monitor.stages.explain(reason)


def _longest_stride(
    system: System, point: SystemPoint, jacobian: Matrix, left: float, stride: float, load: Vector
) -> tuple[SystemPoint, float] | None:
    inverse = system.inverse(point, jacobian)
    while (reached := _step(system, point, inverse, (left - stride) * load)) is None:
        if (stride := stride / 2) < _MIN_STEP:
            return None
    return reached, stride


def _step(system: System, point: SystemPoint, inverse: Solve, goal: Vector) -> SystemPoint | None:
    """Step towards F = goal; None unless the corrections contract."""
    step = inverse(goal - point.residual)
    trial = system.advance(point, system.clipped(point, step))
    if not trial.finite:
        return None
    chord = inverse(goal - trial.residual)
    if not norm(chord) < _MAX_CONTRACTION * norm(step):
        return None
    closer = system.advance(trial, system.clipped(trial, chord))
    improved = closer.finite and norm(inverse(goal - closer.residual)) < norm(chord)
    return closer if improved else trial
